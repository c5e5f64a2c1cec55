!> The communicator for the library. Until it is allocated, it passes for an absent one.
module pk_classic_communicator
   implicit none
   private

   integer, allocatable, public :: comm
   logical, public :: started_here = .false.

end module pk_classic_communicator

!> The MPI build. As in the original, programs run on MPI_COMM_WORLD and get MPI's names from here.
module parallel
   ! allow(use-all)
   use mpi
   use pk_classic_communicator, only: comm, started_here
   implicit none
   public
   private :: comm, started_here

   integer :: rank = 0, nproc = 1, ierror = 0

contains

   subroutine parallel_init()
      logical :: running
      integer :: level

      call mpi_initialized(running, ierror)
      if (.not. running) then
         call mpi_init_thread(mpi_thread_serialized, level, ierror)
         started_here = .true.
      end if
      call parallel_ranksize()
   end subroutine parallel_init

   subroutine parallel_ranksize()
      comm = mpi_comm_world
      call mpi_comm_rank(comm, rank, ierror)
      call mpi_comm_size(comm, nproc, ierror)
   end subroutine parallel_ranksize

   !> An MPI that the program started is the program's to end.
   subroutine parallel_finalize()
      if (allocated(comm)) deallocate (comm)
      if (started_here) call mpi_finalize(ierror)
      started_here = .false.
   end subroutine parallel_finalize

end module parallel
