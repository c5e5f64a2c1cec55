!> How a filter reaches the user's model and observation operator, and their tangents.
module pk_filters_hooks
   use pk_analysis_whitening, only: observation_set
   use pk_filters_differences, only: difference_steps, divide_differences, step_both_ways
   use pk_filters_periods, only: gather_columns, nearest_branch
   use pk_linalg_kinds, only: dp, i8, state_epsilon, wp
   use pk_linalg_random, only: initial_draw, standard_normals, stream_type
   use pk_linalg_status, only: check_allocation, fail, failed, numerical_failure, status_type
   use pk_linalg_tall_sums, only: first_nonfinite
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: evaluate, evaluate_state, linearize, advance_modes, observe_forecast, observe_modes
   public :: probe_directions, periods_of_results

contains

   !> Calls the hook and checks what it gave. Results that wrap are gathered on one branch.
   subroutine evaluate(team, hook, step, columns, status, output, about)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      character(len=48) :: name
      integer :: bad

      if (size(columns, 2) == 0) return
      call team%run(hook, step, columns, status, output, about)
      if (failed(status)) return
      if (present(output)) then
         name = "the observation operator"
         bad = first_nonfinite(output)
      else
         name = "the model"
         bad = first_nonfinite(columns)
      end if
      if (present(about)) name = trim(name)//"'s tangent"
      if (bad > 0) then
         call fail(status, numerical_failure, trim(name)//" returned NaN or infinity", column=bad)
      end if
      call team%agree(status)
      if (failed(status) .or. present(about) .or. .not. allocated(hook%periods)) return
      if (present(output)) then
         call gather_columns(hook%periods, output, hook%near)
      else
         call gather_columns(periods_of_results(team, hook, size(columns, 1), .false.), columns)
      end if
   end subroutine evaluate

   !> One for each row of a hook's results on this rank, with 0 where it does not wrap.
   pure function periods_of_results(team, hook, rows, observing) result(periods)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: rows
      logical, intent(in) :: observing  !< the hook is an observation operator, and not a model
      real(dp) :: periods(rows)

      integer :: before

      periods = 0
      before = merge(0, team%before, observing)
      if (allocated(hook%periods)) periods = hook%periods(before + 1:before + rows)
   end function periods_of_results

   !> M(x), or H(x) if the number of observations is given.
   subroutine evaluate_state(team, hook, step, state, image, status, p)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), allocatable, intent(out) :: image(:)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: p

      real(wp), allocatable :: column(:, :), output(:, :)
      integer :: before

      if (present(p)) allocate (output(p, 1))
      ! A tangent may rely on what this run leaves behind, so every rank that will call it runs it.
      if (hook%has_tangent .and. .not. hook%split) then
         allocate (column(team%total, 1))
         call team%gather(state, column(:, 1))
         call evaluate(team_type(), hook, step, column, status, output)
         call team%agree(status)
         before = team%before
      else
         column = reshape(state, [size(state), 1])
         call evaluate(team, hook, step, column, status, output)
         before = 0
      end if
      if (present(p)) then
         image = output(:, 1)
      else
         image = column(before + 1:before + size(state), 1)
      end if
      status%column = 0
   end subroutine evaluate_state

   !> Applies the tangent at `state` to the modes: in place for a model, else into `output`.
   subroutine linearize(team, hook, step, state, modes, status, output, forecast)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), intent(in), optional :: forecast(:)  !< M(x): its rounding bounds the step too

      real(wp), allocatable :: ahead(:, :), behind(:, :)
      real(dp), allocatable :: h(:)
      integer :: batch, first, last, stat

      if (hook%has_tangent) then
         call evaluate(team, hook, step, modes, status, output, about=state)
         return
      end if
      h = difference_steps(team, max(hook%rounding, state_epsilon), state, modes, forecast)
      batch = max(1, min(batch_size(team, hook), size(modes, 2)))
      allocate (ahead(size(state), batch), stat=stat)
      if (stat == 0) allocate (behind, mold=ahead, stat=stat)
      call check_allocation(stat, "finite differences", status)
      call team%agree(status)
      if (failed(status)) return
      do first = 1, size(modes, 2), batch
         last = min(first + batch - 1, size(modes, 2))
         associate (count => last - first + 1)
            call step_both_ways(state, h(first:last), modes(:, first:last), ahead, behind)
            if (present(output)) then
               call difference(team, hook, step, h(first:last), ahead(:, :count), &
                               behind(:, :count), output(:, first:last), .true., status)
            else
               call difference(team, hook, step, h(first:last), ahead(:, :count), &
                               behind(:, :count), modes(:, first:last), .false., status)
            end if
         end associate
         if (status%column > 0) status%column = status%column + first - 1
         if (failed(status)) return
      end do
   end subroutine linearize

   !> Modes to difference at once: enough to keep all ranks or workers busy, or else what stays in
   !> cache from one pass to the next.
   pure integer function batch_size(team, hook)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook

      integer, parameter :: shared_values = 2**24, cached_values = 2**20

      if (hook%one_at_a_time .and. team%size == 1) then
         batch_size = cached_values/team%total
      else
         batch_size = team%size*max(1, shared_values/team%total)
      end if
   end function batch_size

   !> Central differences, (f(x + h d) - f(x - h d)) / 2h.
   subroutine difference(team, hook, step, h, ahead, behind, slopes, observing, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(dp), intent(in) :: h(:)
      real(wp), contiguous, intent(inout) :: ahead(:, :), behind(:, :), slopes(:, :)
      logical, intent(in) :: observing  !< the hook is an observation operator, and not a model
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: seen_ahead(:, :), seen_behind(:, :)

      if (observing) allocate (seen_ahead, seen_behind, mold=slopes)
      call evaluate(team, hook, step, ahead, status, seen_ahead)
      if (.not. failed(status)) call evaluate(team, hook, step, behind, status, seen_behind)
      if (status%code == numerical_failure) then
         status%message = trim(status%message)//" close to the state, in a finite difference"
      end if
      if (failed(status)) return
      if (observing) then
         call divide(seen_ahead, seen_behind)
      else
         call divide(ahead, behind)
      end if

   contains

      subroutine divide(later, earlier)
         real(wp), contiguous, intent(inout) :: later(:, :), earlier(:, :)

         integer :: j

         if (allocated(hook%periods)) then
            associate (periods => periods_of_results(team, hook, size(later, 1), observing))
               do j = 1, size(later, 2)
                  later(:, j) = nearest_branch(later(:, j), real(earlier(:, j), dp), periods)
               end do
            end associate
         end if
         call divide_differences(h, later, earlier, slopes)
      end subroutine divide

   end subroutine difference

   !> M(x), and M S in place.
   subroutine advance_modes(team, model, step, state, modes, forecast, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      real(wp), allocatable, intent(out) :: forecast(:)
      type(status_type), intent(inout) :: status

      call evaluate_state(team, model, step, state, forecast, status)
      if (failed(status)) return
      call linearize(team, model, step, state, modes, status, forecast=forecast)
   end subroutine advance_modes

   !> The innovation y - H(x) and Y = H S.
   subroutine observe_modes(operator, step, state, modes, set, innovation, observed, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(observation_set), intent(in) :: set
      real(dp), allocatable, intent(out) :: innovation(:), observed(:, :)
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: predicted(:), output(:, :)
      integer :: stat

      call evaluate_state(set%team, operator, step, state, predicted, status, size(set%values))
      if (failed(status)) return
      innovation = set%values - predicted
      allocate (output(size(predicted), size(modes, 2)), stat=stat)
      if (stat == 0) allocate (observed(size(predicted), size(modes, 2)), stat=stat)
      call check_allocation(stat, "the observed modes", status)
      call set%team%agree(status)
      if (failed(status)) return
      call linearize(set%team, operator, step, state, modes, status, output)
      if (.not. failed(status)) observed(:, :) = real(output, dp)
   end subroutine observe_modes

   !> The same for the forecast's own root, whose images the set may have already.
   subroutine observe_forecast(operator, step, state, modes, set, innovation, observed, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(observation_set), intent(in) :: set
      real(dp), allocatable, intent(out) :: innovation(:), observed(:, :)
      type(status_type), intent(inout) :: status

      if (allocated(set%images)) then
         innovation = set%values - set%images(:, 1)
         observed = set%images(:, 2:size(modes, 2) + 1)
      else
         call observe_modes(operator, step, state, modes, set, innovation, observed, status)
      end if
   end subroutine observe_forecast

   !> A few fixed, irregular vectors of the given sizes. What an operator makes of them shows how
   !> it passes on rounding errors of those sizes, with no need for its matrix.
   function probe_directions(team, sizes) result(probes)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: sizes(:)
      real(dp) :: probes(size(sizes), 3)

      integer :: j

      do j = 1, size(probes, 2)
         call standard_normals(stream_type(0_i8, 0, initial_draw), j, team%before + 1, &
                               probes(:, j))
         probes(:, j) = probes(:, j)*sizes
      end do
   end function probe_directions

end module pk_filters_hooks
