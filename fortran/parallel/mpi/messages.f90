!> A team's collective messages, on a private copy of the user's communicator.
!> MPI_IN_PLACE and MPI_STATUS_IGNORE are avoided: Open MPI knows them by their addresses, which an
!> extension that hides its symbols does not share.
module pk_parallel_mpi_messages
   ! MPICH's module declares no routine that takes a buffer, so those cannot be listed.
   ! allow(use-all)
   use mpi
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: bad_input, fail, failed, message_length, status_type
   use pk_parallel_team, only: from_first, summed, team_type
   implicit none
   private
   public :: count_ranks, library_version

   integer, parameter, public :: state_datatype = merge(mpi_double_precision, mpi_real, wp == dp)

   type, extends(team_type), public :: message_team
      integer :: comm = mpi_comm_null
      integer, allocatable :: counts(:), starts(:)  !< each rank's rows, and those before them
   contains
      procedure :: connect, release, combine, agree, gather
   end type message_team

contains

   integer function count_ranks(comm, status) result(ranks)
      integer, intent(in) :: comm
      type(status_type), intent(inout) :: status

      logical :: started, ended
      integer :: ierror

      ranks = 0
      call mpi_initialized(started, ierror)
      call mpi_finalized(ended, ierror)
      if (ended .or. .not. started) then
         call fail(status, bad_input, "comm is given, but MPI is not running. Call MPI_Init_thread")
      else if (comm == mpi_comm_null) then
         call fail(status, bad_input, "comm is MPI_COMM_NULL")
      else
         call mpi_comm_size(comm, ranks, ierror)
      end if
   end function count_ranks

   function library_version() result(name)
      character(len=:), allocatable :: name

      character(len=mpi_max_library_version_string) :: text
      integer :: length, ierror

      call mpi_get_library_version(text, length, ierror)
      name = text(:length)
   end function library_version

   subroutine connect(self, comm, rows, status)
      class(message_team), intent(inout) :: self
      integer, intent(in) :: comm, rows
      type(status_type), intent(inout) :: status

      integer :: r, ierror

      call mpi_comm_dup(comm, self%comm, ierror)
      ! A lost message cannot be reported, since the report would need one too.
      call mpi_comm_set_errhandler(self%comm, mpi_errors_are_fatal, ierror)
      call mpi_comm_rank(self%comm, self%rank, ierror)
      call mpi_comm_size(self%comm, self%size, ierror)
      allocate (self%counts(0:self%size - 1), self%starts(0:self%size - 1), source=0)
      call mpi_allgather(rows, 1, mpi_integer, self%counts, 1, mpi_integer, self%comm, ierror)
      if (sum(int(self%counts, i8)) > huge(rows) - 1024) then
         call fail(status, bad_input, "the ranks together have more than 2,147,482,623 variables")
         return
      end if
      do r = 1, self%size - 1
         self%starts(r) = self%starts(r - 1) + self%counts(r - 1)
      end do
      self%total = sum(self%counts)
      self%before = self%starts(self%rank)
   end subroutine connect

   subroutine release(self)
      class(message_team), intent(inout) :: self

      integer :: ierror

      call mpi_comm_free(self%comm, ierror)
   end subroutine release

   subroutine combine(self, how, count, values)
      class(message_team), intent(in) :: self
      integer, intent(in) :: how, count
      real(dp), intent(inout) :: values(count)

      integer, parameter :: piece = 2**18
      real(dp), allocatable :: own(:)
      integer :: first, ierror

      if (how == from_first) then
         call mpi_bcast(values, count, mpi_double_precision, 0, self%comm, ierror)
         return
      end if
      do first = 1, count, piece
         own = values(first:first + min(piece - 1, count - first))
         call mpi_allreduce(own, values(first), size(own), mpi_double_precision, &
                            merge(mpi_sum, mpi_max, how == summed), self%comm, ierror)
      end do
   end subroutine combine

   subroutine agree(self, status)
      class(message_team), intent(in) :: self
      type(status_type), intent(inout) :: status

      integer :: own(2), earliest(2), numbers(4), ierror

      own = [merge(status%column, huge(own), failed(status)), self%rank]
      call mpi_allreduce(own, earliest, 1, mpi_2integer, mpi_minloc, self%comm, ierror)
      if (earliest(1) == huge(own)) return
      if (status%rank < 0) status%rank = self%rank
      numbers = [status%code, status%column, status%observation, status%rank]
      call mpi_bcast(numbers, size(numbers), mpi_integer, earliest(2), self%comm, ierror)
      call mpi_bcast(status%message, message_length, mpi_character, earliest(2), self%comm, ierror)
      status%code = numbers(1)
      status%column = numbers(2)
      status%observation = numbers(3)
      status%rank = numbers(4)
   end subroutine agree

   subroutine gather(self, own, column)
      class(message_team), intent(in) :: self
      real(wp), contiguous, intent(in) :: own(:)
      real(wp), contiguous, intent(out) :: column(:)

      integer :: ierror

      call mpi_allgatherv(own, size(own), state_datatype, column, self%counts, self%starts, &
                          state_datatype, self%comm, ierror)
   end subroutine gather

end module pk_parallel_mpi_messages
