! The module `parallel` of the serial build: one process, of rank 0.
! mpi/parallel.f90 takes this file's place in an MPI build.

!> The communicator for the library. It is never allocated here, which passes for an absent one.
module pk_classic_communicator
   implicit none
   private

   logical, parameter, public :: has_mpi = .false.
   integer, allocatable, public :: comm

end module pk_classic_communicator

!> The routines of api/serial_mpi.f90. They have no interface, as with mpif.h.
module pk_classic_serial_routines
   implicit none
   public

   external :: pk_serial_init, pk_serial_initialized, pk_serial_finalize, pk_serial_abort
   external :: pk_serial_comm_rank, pk_serial_comm_size, pk_serial_barrier, pk_serial_bcast
   external :: pk_serial_reduce, pk_serial_allreduce, pk_serial_gather, pk_serial_allgather
   external :: pk_serial_scatter, pk_serial_send, pk_serial_recv
end module pk_classic_serial_routines

!> The few names of MPI that programs use. The routines are only renamed here, so that they cannot
!> take the place of a real MPI in the same program.
module pk_classic_mpi
   use pk_classic_serial_routines, only: mpi_init => pk_serial_init
   use pk_classic_serial_routines, only: mpi_initialized => pk_serial_initialized
   use pk_classic_serial_routines, only: mpi_finalize => pk_serial_finalize
   use pk_classic_serial_routines, only: mpi_abort => pk_serial_abort
   use pk_classic_serial_routines, only: mpi_comm_rank => pk_serial_comm_rank
   use pk_classic_serial_routines, only: mpi_comm_size => pk_serial_comm_size
   use pk_classic_serial_routines, only: mpi_barrier => pk_serial_barrier
   use pk_classic_serial_routines, only: mpi_bcast => pk_serial_bcast
   use pk_classic_serial_routines, only: mpi_reduce => pk_serial_reduce
   use pk_classic_serial_routines, only: mpi_allreduce => pk_serial_allreduce
   use pk_classic_serial_routines, only: mpi_gather => pk_serial_gather
   use pk_classic_serial_routines, only: mpi_allgather => pk_serial_allgather
   use pk_classic_serial_routines, only: mpi_scatter => pk_serial_scatter
   use pk_classic_serial_routines, only: mpi_send => pk_serial_send
   use pk_classic_serial_routines, only: mpi_recv => pk_serial_recv
   ! allow(use-all)
   use pk_serial_mpi_names
   implicit none
   public
end module pk_classic_mpi

module pk_classic_ranks
   use, intrinsic :: iso_fortran_env, only: error_unit
   implicit none
   private
   public :: parallel_init, parallel_ranksize, parallel_finalize

   integer, public :: rank = 0, nproc = 1, ierror = 0

contains

   !> Starts MPI. In a serial build under `mpirun`, all ranks but the first leave here, since each
   !> would take itself for rank 0 and write the same files.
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

   !> Sets `rank` and `nproc`.
   subroutine parallel_ranksize()
      rank = 0
      nproc = 1
   end subroutine parallel_ranksize

   !> Ends MPI.
   subroutine parallel_finalize()
      ierror = 0
   end subroutine parallel_finalize

end module pk_classic_ranks

include "wrappers.inc"

module parallel
   ! allow(use-all)
   use pk_classic_parallel
   implicit none
   public
   public :: parallel_init, parallel_ranksize, parallel_finalize, rank, nproc, ierror
end module parallel
