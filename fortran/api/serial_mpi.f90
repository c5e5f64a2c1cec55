! MPI on a single rank, for programs of Algorithm 900 in a serial build. The classic module
! `parallel` gives these routines MPI's names. They are external, so a buffer may have any type.

!> The names that have a value.
module pk_serial_mpi_names
   use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
   implicit none
   private
   public :: mpi_wtime

   integer, parameter, public :: mpi_success = 0, mpi_comm_world = 1, mpi_comm_self = 2
   integer, parameter, public :: mpi_sum = 1, mpi_prod = 2, mpi_max = 3, mpi_min = 4
   integer, parameter, public :: mpi_land = 5, mpi_lor = 6
   integer, parameter, public :: mpi_any_source = -1, mpi_any_tag = -1
   integer, parameter, public :: mpi_source = 1, mpi_tag = 2, mpi_error = 3, mpi_status_size = 3
   ! The last two digits of a datatype are its bytes.
   integer, parameter, public :: mpi_byte = 101, mpi_character = 201, mpi_logical = 304
   integer, parameter, public :: mpi_integer = 404, mpi_integer4 = 504, mpi_integer8 = 608
   integer, parameter, public :: mpi_real = 704, mpi_real4 = 804, mpi_real8 = 908
   integer, parameter, public :: mpi_double_precision = 1008, mpi_complex = 1108
   integer, parameter, public :: mpi_double_complex = 1216

contains

   real(c_double) function mpi_wtime()
      integer(c_int64_t) :: ticks, rate

      call system_clock(ticks, rate)
      mpi_wtime = real(ticks, c_double)/real(rate, c_double)
   end function mpi_wtime

end module pk_serial_mpi_names

!> What every collective call comes to on one rank.
module pk_serial_mpi_buffers
   use, intrinsic :: iso_fortran_env, only: int64, int8
   use pk_api_ending, only: stop_if_failed
   implicit none
   private
   public :: int8, copy, require_rank_0, refuse_message

contains

   subroutine copy(from, to, count, datatype)
      integer(int8), intent(in) :: from(*)
      integer(int8), intent(inout) :: to(*)
      integer, intent(in) :: count, datatype

      integer(int64) :: bytes

      bytes = int(count, int64)*mod(datatype, 100)
      to(:bytes) = from(:bytes)
   end subroutine copy

   subroutine require_rank_0(routine, root, ierror)
      character(len=*), intent(in) :: routine
      integer, intent(in) :: root
      integer, intent(out) :: ierror

      call stop_if_failed(routine, root, "this build has no MPI, so the root must be rank 0")
      ierror = 0
   end subroutine require_rank_0

   subroutine refuse_message(routine)
      character(len=*), intent(in) :: routine

      call stop_if_failed(routine, 1, "this build has no MPI, so there is no other rank. Build " &
                          //"with make MPI=yes, or meson setup -Dmpi=true")
   end subroutine refuse_message

end module pk_serial_mpi_buffers

subroutine pk_serial_init(ierror)
   implicit none
   integer, intent(out) :: ierror

   ierror = 0
end subroutine pk_serial_init

subroutine pk_serial_initialized(flag, ierror)
   implicit none
   logical, intent(out) :: flag
   integer, intent(out) :: ierror

   flag = .true.
   ierror = 0
end subroutine pk_serial_initialized

subroutine pk_serial_finalize(ierror)
   implicit none
   integer, intent(out) :: ierror

   ierror = 0
end subroutine pk_serial_finalize

subroutine pk_serial_abort(comm, code, ierror)
   use pk_api_ending, only: stop_if_failed
   implicit none
   integer, intent(in) :: comm, code
   integer, intent(out) :: ierror

   ierror = 0
   call stop_if_failed("mpi_abort", 1, "the program has ended itself")
end subroutine pk_serial_abort

subroutine pk_serial_comm_rank(comm, rank, ierror)
   implicit none
   integer, intent(in) :: comm
   integer, intent(out) :: rank, ierror

   rank = 0
   ierror = 0
end subroutine pk_serial_comm_rank

subroutine pk_serial_comm_size(comm, ranks, ierror)
   implicit none
   integer, intent(in) :: comm
   integer, intent(out) :: ranks, ierror

   ranks = 1
   ierror = 0
end subroutine pk_serial_comm_size

subroutine pk_serial_barrier(comm, ierror)
   implicit none
   integer, intent(in) :: comm
   integer, intent(out) :: ierror

   ierror = 0
end subroutine pk_serial_barrier

subroutine pk_serial_bcast(buffer, count, datatype, root, comm, ierror)
   use pk_serial_mpi_buffers, only: int8, require_rank_0
   implicit none
   integer(int8), intent(inout) :: buffer(*)
   integer, intent(in) :: count, datatype, root, comm
   integer, intent(out) :: ierror

   call require_rank_0("mpi_bcast", root, ierror)
end subroutine pk_serial_bcast

subroutine pk_serial_reduce(sent, received, count, datatype, operation, root, comm, ierror)
   use pk_serial_mpi_buffers, only: copy, int8, require_rank_0
   implicit none
   integer(int8), intent(in) :: sent(*)
   integer(int8), intent(inout) :: received(*)
   integer, intent(in) :: count, datatype, operation, root, comm
   integer, intent(out) :: ierror

   call require_rank_0("mpi_reduce", root, ierror)
   call copy(sent, received, count, datatype)
end subroutine pk_serial_reduce

subroutine pk_serial_allreduce(sent, received, count, datatype, operation, comm, ierror)
   use pk_serial_mpi_buffers, only: copy, int8
   implicit none
   integer(int8), intent(in) :: sent(*)
   integer(int8), intent(inout) :: received(*)
   integer, intent(in) :: count, datatype, operation, comm
   integer, intent(out) :: ierror

   call copy(sent, received, count, datatype)
   ierror = 0
end subroutine pk_serial_allreduce

subroutine pk_serial_gather(sent, count, datatype, received, room, as_type, root, comm, ierror)
   use pk_serial_mpi_buffers, only: copy, int8, require_rank_0
   implicit none
   integer(int8), intent(in) :: sent(*)
   integer(int8), intent(inout) :: received(*)
   integer, intent(in) :: count, datatype, room, as_type, root, comm
   integer, intent(out) :: ierror

   call require_rank_0("mpi_gather", root, ierror)
   call copy(sent, received, count, datatype)
end subroutine pk_serial_gather

subroutine pk_serial_scatter(sent, count, datatype, received, room, as_type, root, comm, ierror)
   use pk_serial_mpi_buffers, only: copy, int8, require_rank_0
   implicit none
   integer(int8), intent(in) :: sent(*)
   integer(int8), intent(inout) :: received(*)
   integer, intent(in) :: count, datatype, room, as_type, root, comm
   integer, intent(out) :: ierror

   call require_rank_0("mpi_scatter", root, ierror)
   call copy(sent, received, count, datatype)
end subroutine pk_serial_scatter

subroutine pk_serial_allgather(sent, count, datatype, received, room, as_type, comm, ierror)
   use pk_serial_mpi_buffers, only: copy, int8
   implicit none
   integer(int8), intent(in) :: sent(*)
   integer(int8), intent(inout) :: received(*)
   integer, intent(in) :: count, datatype, room, as_type, comm
   integer, intent(out) :: ierror

   call copy(sent, received, count, datatype)
   ierror = 0
end subroutine pk_serial_allgather

!> These two stand in branches for other ranks, which never run here. So they read no argument.
subroutine pk_serial_send()
   use pk_serial_mpi_buffers, only: refuse_message
   implicit none

   call refuse_message("mpi_send")
end subroutine pk_serial_send

subroutine pk_serial_recv()
   use pk_serial_mpi_buffers, only: refuse_message
   implicit none

   call refuse_message("mpi_recv")
end subroutine pk_serial_recv
