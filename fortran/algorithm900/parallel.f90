!> The communicator for the library. It is never allocated here, which passes for an absent one.
module pk_classic_communicator
   implicit none
   private

   integer, allocatable, public :: comm

end module pk_classic_communicator

!> The serial build: one process, of rank 0. mpi/parallel.f90 takes its place in an MPI build.
module parallel
   use, intrinsic :: iso_fortran_env, only: error_unit
   implicit none
   private
   public :: parallel_init, parallel_ranksize, parallel_finalize

   integer, public :: rank = 0, nproc = 1, ierror = 0

contains

   !> Under mpirun every copy would take itself for rank 0 and write the same files, so the others
   !> leave.
   subroutine parallel_init()
      character(len=*), parameter :: names(3) = [character(len=20) :: "OMPI_COMM_WORLD_RANK", &
                                                 "PMIX_RANK", "PMI_RANK"]
      character(len=16) :: text
      integer :: i

      ierror = 0
      call get_environment_variable("PYKALMAN900_MPI", text)
      if (text == "0") return
      do i = 1, size(names)
         call get_environment_variable(trim(names(i)), text)
         if (text == "" .or. text == "0") cycle
         write (error_unit, "(a)") "parallel_init: this build has no MPI, so rank "//trim(text) &
            //" leaves the work to rank 0. Build with make MPI=yes, or meson setup -Dmpi=true."
         stop
      end do
   end subroutine parallel_init

   subroutine parallel_ranksize()
      rank = 0
      nproc = 1
   end subroutine parallel_ranksize

   subroutine parallel_finalize()
      ierror = 0
   end subroutine parallel_finalize

end module parallel
