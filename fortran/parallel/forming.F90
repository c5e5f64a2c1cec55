!> Chooses the back end. This is the only code that knows whether the build has MPI.
module pk_parallel_forming
   use pk_linalg_status, only: bad_input, fail, status_type
   use pk_parallel_team, only: team_type
#ifdef PK_MPI
   use pk_parallel_mpi_algebra, only: algebra_team
   use pk_parallel_mpi_messages, only: count_ranks, library_version
#endif
   implicit none
   private
   public :: form_team, mpi_library

contains

   !> The team of a communicator, or of this process alone. Release it after use.
   subroutine form_team(rows, team, status, comm)
      integer, intent(in) :: rows  !< of a tall array, on this rank
      class(team_type), allocatable, intent(out) :: team
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

#ifdef PK_MPI
      type(algebra_team) :: ranks

      if (present(comm)) then
         if (count_ranks(comm, status) > 1) then
            call ranks%connect(comm, rows, status)
            allocate (team, source=ranks)
            return
         end if
      end if
#else
      if (present(comm)) then
         call fail(status, bad_input, "comm needs the MPI build of this library. Set it up with " &
                   //"meson setup -Dmpi=true, or with make MPI=yes")
      end if
#endif
      allocate (team, source=team_type(total=rows))
   end subroutine form_team

   !> What the MPI library calls itself, or nothing for a serial build. MPI need not be running.
   function mpi_library() result(name)
      character(len=:), allocatable :: name

#ifdef PK_MPI
      name = library_version()
#else
      name = ""
#endif
   end function mpi_library

end module pk_parallel_forming
