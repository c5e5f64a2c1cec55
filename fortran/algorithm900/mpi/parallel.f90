! The module `parallel` of the MPI build. As in the original, programs run on MPI_COMM_WORLD.

!> The communicator for the library. Until it is allocated, it passes for an absent one.
module pk_classic_communicator
   implicit none
   private

   logical, parameter, public :: has_mpi = .true.
   integer, allocatable, public :: comm

end module pk_classic_communicator

!> MPI's names, less the interfaces of its routines. As with mpif.h, those then take any arguments.
!> The constants stay those of the module mpi, so a program may use that too.
!> Not every MPI declares all of these routines, and `implicit none` would refuse the others.
! allow(implicit-typing)
module pk_classic_mpi
   ! allow(use-all)
   use mpi
   public
   private :: mpi_abort, mpi_allgather, mpi_allgatherv, mpi_allreduce, mpi_alltoall, mpi_alltoallv
   private :: mpi_barrier, mpi_bcast, mpi_bsend, mpi_comm_dup, mpi_comm_free, mpi_comm_rank
   private :: mpi_comm_size, mpi_comm_split, mpi_finalize, mpi_gather, mpi_gatherv, mpi_get_count
   private :: mpi_get_processor_name, mpi_init, mpi_initialized, mpi_iprobe, mpi_irecv, mpi_isend
   private :: mpi_issend, mpi_pack, mpi_probe, mpi_recv, mpi_reduce, mpi_reduce_scatter, mpi_rsend
   private :: mpi_scan, mpi_scatter, mpi_scatterv, mpi_send, mpi_sendrecv, mpi_sendrecv_replace
   private :: mpi_ssend, mpi_test, mpi_unpack, mpi_wait, mpi_waitall, mpi_waitany
end module pk_classic_mpi

module pk_classic_ranks
   use mpi, only: mpi_comm_rank, mpi_comm_size, mpi_comm_world, mpi_finalize, mpi_init_thread, &
                  mpi_initialized, mpi_thread_serialized
   use pk_classic_communicator, only: comm
   implicit none
   private
   public :: parallel_init, parallel_ranksize, parallel_finalize

   integer, public :: rank = 0, nproc = 1, ierror = 0
   logical :: started_here = .false.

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

end module pk_classic_ranks

include "wrappers.inc"

!> It also names MPI's routines, for a program that lists them after `only`.
module parallel
   ! allow(use-all)
   use pk_classic_parallel
   implicit none
   public

   external :: mpi_abort, mpi_allgather, mpi_allgatherv, mpi_allreduce, mpi_alltoall
   external :: mpi_alltoallv, mpi_barrier, mpi_bcast, mpi_bsend, mpi_comm_dup, mpi_comm_free
   external :: mpi_comm_rank, mpi_comm_size, mpi_comm_split, mpi_finalize, mpi_gather, mpi_gatherv
   external :: mpi_get_count, mpi_get_processor_name, mpi_init, mpi_initialized, mpi_iprobe
   external :: mpi_irecv, mpi_isend, mpi_issend, mpi_pack, mpi_probe, mpi_recv, mpi_reduce
   external :: mpi_reduce_scatter, mpi_rsend, mpi_scan, mpi_scatter, mpi_scatterv, mpi_send
   external :: mpi_sendrecv, mpi_sendrecv_replace, mpi_ssend, mpi_test, mpi_unpack, mpi_wait
   external :: mpi_waitall, mpi_waitany
end module parallel
