!> Runs a hook on a tall array that is split by rows: by the master-worker scheme of Torres (2010)
!> section 4.1 if the hook needs whole states, and on all ranks at once if it is split itself.
module pk_parallel_mpi_farm
   use mpi, only: mpi_query_thread, mpi_thread_serialized
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: check_allocation, failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_mpi_exchange, only: close_exchange, exchange_type, fetch, meet, move_columns, &
                                       next_task, open_exchange, start_answering, stop_answering, &
                                       store
   use pk_parallel_mpi_messages, only: message_team
   use pk_parallel_team, only: summed
   implicit none
   private

   type, extends(message_team), public :: farm_team
   contains
      procedure :: run
   end type farm_team

contains

   subroutine run(self, hook, step, columns, status, output, about)
      class(farm_team), intent(in) :: self
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, target, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      real(dp), allocatable :: sums(:, :)
      integer :: first, count

      if (present(output)) output = 0
      if (hook%split) then
         ! The hook may exchange halos, so no rank may begin a column that another has given up.
         count = merge(size(columns, 2), 1, hook%batched)
         do first = 1, size(columns, 2), count
            call run_task(hook, step, first, columns(:, first:first + count - 1), status, output, &
                          about)
            call self%agree(status)
            if (failed(status)) return
         end do
      else
         call farm_out(self%message_team, hook, step, columns, status, output, about)
      end if
      if (failed(status) .or. .not. present(output)) return
      sums = real(output, dp)
      call self%combine(summed, size(sums), sums)
      output = real(sums, wp)
   end subroutine run

   subroutine farm_out(team, hook, step, columns, status, output, about)
      type(message_team), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, target, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(inout), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      type(exchange_type), target :: exchange
      real(wp), allocatable :: states(:, :), whole_about(:)
      integer :: m, most, first, count, round, stat
      logical :: in_rounds

      m = size(columns, 2)
      most = merge(1, task_size(team, m, hook%batched), hook%pinned)
      allocate (states(team%total, most), stat=stat)
      if (stat == 0 .and. present(about)) allocate (whole_about(team%total), stat=stat)
      call check_allocation(stat, "a whole state", status)
      call team%agree(status)
      if (failed(status)) return
      if (present(about)) call team%gather(about, whole_about)

      ! Without a second thread a busy rank is deaf, so all must have their task before any starts.
      in_rounds = team%anywhere(.not. may_use_threads())
      call open_exchange(exchange, team, columns, most)
      do round = 1, merge((m - 1)/(most*team%size) + 1, m + 1, in_rounds)
         if (hook%pinned) then  ! the columns are dealt to the ranks in turn
            first = min((round - 1)*team%size + team%rank + 1, m + 1)
            if (failed(status)) first = m + 1
         else
            first = next_task(exchange, failed(status))
         end if
         count = min(most, m - first + 1)
         if (count > 0) call move_columns(exchange, fetch, first, count, states)
         if (in_rounds) call meet(exchange)
         if (count == 0 .and. in_rounds) cycle
         if (count == 0) exit
         if (.not. in_rounds) call start_answering(exchange)
         call run_task(hook, step, first, states(:, :count), status, output, whole_about)
         call stop_answering(exchange)
         if (failed(status) .or. present(output)) cycle
         call move_columns(exchange, store, first, count, states)
      end do
      call close_exchange(exchange)
      call team%agree(status)
   end subroutine farm_out

   !> Single columns even out the load best. Larger tasks keep a batched hook fast, and spare
   !> messages where there are hundreds of columns for each rank.
   pure integer function task_size(team, columns, batched)
      type(message_team), intent(in) :: team
      integer, intent(in) :: columns
      logical, intent(in) :: batched

      integer, parameter :: most_values = 2**20

      task_size = (columns - 1)/(team%size*merge(2, 64, batched)) + 1
      task_size = max(1, min(task_size, most_values/team%total))
   end function task_size

   logical function may_use_threads()
      integer :: level, ierror

      call mpi_query_thread(level, ierror)
      may_use_threads = level >= mpi_thread_serialized
   end function may_use_threads

   !> `states` are the columns from `first` on, and `output` has all columns.
   subroutine run_task(hook, step, first, states, status, output, about)
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step, first
      real(wp), contiguous, intent(inout) :: states(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(inout), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      status%offset = first - 1
      if (present(output)) then
         call hook%apply(step, states, status, output(:, first:first + size(states, 2) - 1), about)
      else
         call hook%apply(step, states, status, about=about)
      end if
      if (failed(status)) status%column = status%offset + max(status%column, 1)
      status%offset = 0
   end subroutine run_task

end module pk_parallel_mpi_farm
