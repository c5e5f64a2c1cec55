!> The copies of a model that owns its time loop, one for each member, as groups of MPI ranks.
!>
!> A copy's ranks each hold a slice of its state. The ranks that hold the same slice, one from each
!> copy, are peers. For an analysis the peers trade parts of that slice, so that each has some rows
!> of all members.
module pk_online_copies
   ! MPICH's module declares no routine that takes a buffer, so those cannot be listed.
   ! allow(use-all)
   use mpi
   use pk_linalg_kinds, only: i8, wp
   use pk_linalg_status, only: bad_input, fail, failed, status_type
   use pk_parallel_mpi_messages, only: count_ranks, state_datatype
   implicit none
   private
   public :: start_mpi, end_mpi, mpi_has_ended, on_mpi_end, divide_ranks

   type, public :: copies_type
      integer :: member = 0, members = 0  !< this copy, from 1, and their number
      integer :: rank = 0, ranks = 1      !< within this copy
      integer :: model_comm = mpi_comm_null  !< this copy's ranks, for the user
      integer :: own_comm                 !< the same ranks, for the library
      integer :: peers                    !< in the order of the members
      integer :: everyone                 !< in the order of the state's rows
   contains
      procedure :: share, to_rows, to_member, everyones, meet
   end type copies_type

   abstract interface
      subroutine farewell()
         implicit none
      end subroutine farewell
   end interface

   procedure(farewell), pointer :: before_mpi_ends => null()

contains

   !> Starts MPI, unless the model has.
   subroutine start_mpi(has_started_it)
      logical, intent(out) :: has_started_it

      logical :: is_running
      integer :: level, ierror

      call mpi_initialized(is_running, ierror)
      has_started_it = .not. is_running
      if (has_started_it) call mpi_init_thread(mpi_thread_funneled, level, ierror)
   end subroutine start_mpi

   subroutine end_mpi()
      integer :: ierror

      call mpi_finalize(ierror)
   end subroutine end_mpi

   logical function mpi_has_ended()
      integer :: ierror

      call mpi_finalized(mpi_has_ended, ierror)
   end function mpi_has_ended

   !> MPI_Finalize first deletes the attributes of MPI_COMM_SELF, while messages still work.
   subroutine on_mpi_end(routine)
      procedure(farewell) :: routine

      integer(mpi_address_kind), parameter :: nothing = 0
      integer :: key, ierror

      before_mpi_ends => routine
      call mpi_comm_create_keyval(mpi_comm_null_copy_fn, attribute_deleted, key, nothing, ierror)
      call mpi_comm_set_attr(mpi_comm_self, key, nothing, ierror)
   end subroutine on_mpi_end

   subroutine attribute_deleted(comm, key, attribute, extra, ierror)
      integer, intent(in) :: comm, key
      integer(mpi_address_kind), intent(in) :: attribute, extra
      integer, intent(out) :: ierror

      call before_mpi_ends()
      ierror = mpi_success
   end subroutine attribute_deleted

   !> Each copy gets `ranks` neighbouring ranks of `world`.
   subroutine divide_ranks(ranks, copies, status, world)
      integer, intent(in) :: ranks
      type(copies_type), intent(out) :: copies
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: world

      character(len=200) :: message
      integer :: whole, total, rank, own(2), extremes(2), ierror

      whole = mpi_comm_world
      if (present(world)) whole = world
      total = count_ranks(whole, status)
      if (failed(status)) return
      call mpi_comm_rank(whole, rank, ierror)
      ! So that one rank alone reports a failure.
      copies%rank = rank
      own = [ranks, -ranks]
      call mpi_allreduce(own, extremes, 2, mpi_integer, mpi_max, whole, ierror)
      if (extremes(1) /= -extremes(2) .or. ranks < 1) then
         call fail(status, bad_input, "ranks must be at least 1, and the same on every rank")
      else if (mod(total, ranks) /= 0 .or. total < 2*ranks) then
         write (message, "(3(a, i0), a)") "the job has ", total, " rank(s), which do not make 2 " &
            //"or more members of ", ranks, " each. For 10 members, use mpirun -n ", 10*ranks
         call fail(status, bad_input, message)
      end if
      if (failed(status)) return

      copies%ranks = ranks
      copies%rank = mod(rank, ranks)
      copies%members = total/ranks
      copies%member = rank/ranks + 1
      call mpi_comm_split(whole, copies%member, rank, copies%model_comm, ierror)
      call mpi_comm_dup(copies%model_comm, copies%own_comm, ierror)
      call mpi_comm_split(whole, copies%rank, rank, copies%peers, ierror)
      call mpi_comm_split(whole, 0, copies%rank*copies%members + copies%member, copies%everyone, &
                          ierror)
      ! A lost message cannot be reported, since the report would need one too.
      call mpi_comm_set_errhandler(copies%peers, mpi_errors_are_fatal, ierror)
      call mpi_comm_set_errhandler(copies%everyone, mpi_errors_are_fatal, ierror)
   end subroutine divide_ranks

   !> The rows of a slice of n that come before each peer's share, and then n.
   pure function boundaries(self, n)
      class(copies_type), intent(in) :: self
      integer, intent(in) :: n
      integer :: boundaries(self%members + 1)

      integer :: j

      boundaries = [(int(int(n, i8)*j/self%members), j=0, self%members)]
   end function boundaries

   !> The rows of its slice that this rank analyses. There may be none.
   pure subroutine share(self, n, first, last)
      class(copies_type), intent(in) :: self
      integer, intent(in) :: n
      integer, intent(out) :: first, last

      integer :: before(self%members + 1)

      before = boundaries(self, n)
      first = before(self%member) + 1
      last = before(self%member + 1)
   end subroutine share

   !> From this rank's slice of one member to its share of all members.
   subroutine to_rows(self, x, members)
      class(copies_type), intent(in) :: self
      real(wp), contiguous, intent(in) :: x(:)
      real(wp), contiguous, intent(out) :: members(:, :)

      integer, dimension(self%members) :: counts, starts, own_counts, own_starts
      integer :: ierror

      call plan_trade(self, size(x), counts, starts, own_counts, own_starts)
      call mpi_alltoallv(x, counts, starts, state_datatype, members, own_counts, own_starts, &
                         state_datatype, self%peers, ierror)
   end subroutine to_rows

   !> The way back.
   subroutine to_member(self, members, x)
      class(copies_type), intent(in) :: self
      real(wp), contiguous, intent(in) :: members(:, :)
      real(wp), contiguous, intent(out) :: x(:)

      integer, dimension(self%members) :: counts, starts, own_counts, own_starts
      integer :: ierror

      call plan_trade(self, size(x), counts, starts, own_counts, own_starts)
      call mpi_alltoallv(members, own_counts, own_starts, state_datatype, x, counts, starts, &
                         state_datatype, self%peers, ierror)
   end subroutine to_member

   !> Where each peer's share lies in a slice, and where each member lies in this rank's share.
   pure subroutine plan_trade(self, n, counts, starts, own_counts, own_starts)
      class(copies_type), intent(in) :: self
      integer, intent(in) :: n
      integer, dimension(self%members), intent(out) :: counts, starts, own_counts, own_starts

      integer :: before(self%members + 1), j

      before = boundaries(self, n)
      starts = before(:self%members)
      counts = before(2:) - starts
      own_counts = counts(self%member)
      own_starts = [(j*counts(self%member), j=0, self%members - 1)]
   end subroutine plan_trade

   !> The numbers of every rank, as (numbers, members, ranks of a copy).
   function everyones(self, own) result(table)
      class(copies_type), intent(in) :: self
      integer, intent(in) :: own(:)
      integer :: table(size(own), self%members, self%ranks)

      integer :: ierror

      call mpi_allgather(own, size(own), mpi_integer, table, size(own), mpi_integer, &
                         self%everyone, ierror)
   end function everyones

   subroutine meet(self)
      class(copies_type), intent(in) :: self

      integer :: ierror

      call mpi_barrier(self%everyone, ierror)
   end subroutine meet

end module pk_online_copies
