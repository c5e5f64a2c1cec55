!> How a filter reaches the user's model and observation operator, and their tangents.
module pk_filters_hooks
   use pk_analysis_whitening, only: observation_set
   use pk_linalg_kinds, only: dp, i8, state_epsilon, wp
   use pk_linalg_random, only: initial_draw, standard_normals, stream_type
   use pk_linalg_status, only: check_allocation, fail, failed, numerical_failure, status_type
   use pk_linalg_tall_sums, only: first_nonfinite, mode_variance
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: largest, team_type
   implicit none
   private
   public :: evaluate, evaluate_state, linearize, observe_forecast, observe_modes, probe_directions

contains

   !> Calls the hook and checks what it gave.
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
   end subroutine evaluate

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

      integer, parameter :: batch_values = 2**24
      real(dp), allocatable :: sizes(:), spreads(:)
      real(dp) :: rounding, noise
      integer :: batch, first, last

      if (hook%has_tangent) then
         call evaluate(team, hook, step, modes, status, output, about=state)
         return
      end if
      spreads = sqrt(mode_variance(modes))
      sizes = max(real(abs(state), dp), spreads, tiny(1.0_dp))
      if (present(forecast)) sizes = max(sizes, real(abs(forecast), dp))
      rounding = max(hook%rounding, state_epsilon)
      ! A spread that is itself only rounding has no digits to protect.
      where (spreads <= 32*rounding*sizes) spreads = sizes
      noise = rounding*team%over(largest, max(1.0_dp, maxval(sizes/spreads)))
      batch = team%size*max(1, batch_values/team%total)
      do first = 1, size(modes, 2), batch
         last = min(first + batch - 1, size(modes, 2))
         if (present(output)) then
            call difference(team, hook, step, state, sizes, noise, modes(:, first:last), status, &
                            output(:, first:last))
         else
            call difference(team, hook, step, state, sizes, noise, modes(:, first:last), status)
         end if
         if (status%column > 0) status%column = status%column + first - 1
         if (failed(status)) return
      end do
   end subroutine linearize

   !> Central differences, (f(x + h d) - f(x - h d)) / 2h, with a step h for each mode d.
   subroutine difference(team, hook, step, state, sizes, noise, modes, status, output)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), intent(in) :: state(:)
      real(dp), intent(in) :: sizes(:), noise
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)

      real(wp), allocatable :: ahead(:, :), behind(:, :), seen_behind(:, :)
      real(dp) :: h(size(modes, 2))
      integer :: j, stat

      allocate (ahead, mold=modes, stat=stat)
      if (stat == 0) allocate (behind, mold=modes, stat=stat)
      call check_allocation(stat, "finite differences", status)
      call team%agree(status)
      if (failed(status)) return
      h = [(maxval(abs(modes(:, j))/sizes), j=1, size(h))]
      call team%combine(largest, size(h), h)
      do j = 1, size(modes, 2)
         h(j) = difference_step(h(j), noise, max(hook%rounding, state_epsilon))
         ahead(:, j) = real(state + h(j)*modes(:, j), wp)
         behind(:, j) = real(state - h(j)*modes(:, j), wp)
      end do
      if (present(output)) allocate (seen_behind, mold=output)
      call evaluate(team, hook, step, ahead, status, output)
      if (.not. failed(status)) call evaluate(team, hook, step, behind, status, seen_behind)
      if (status%code == numerical_failure) then
         status%message = trim(status%message)//" close to the state, in a finite difference"
      end if
      if (failed(status)) return
      do j = 1, size(modes, 2)
         if (present(output)) then
            output(:, j) = real((output(:, j) - seen_behind(:, j))/(2*h(j)), wp)
         else
            modes(:, j) = real((ahead(:, j) - behind(:, j))/(2*h(j)), wp)
         end if
      end do
   end subroutine difference

   !> The share of a mode to step by. A mode is one standard deviation, and a hook may well curve
   !> within that, so the step is a small part of it wherever the state's origin lies. It is
   !> shorter still near zero, and longer only as rounding demands: a central difference errs by
   !> about h^2 + noise / h.
   pure real(dp) function difference_step(reach, noise, rounding) result(h)
      real(dp), intent(in) :: reach     !< the mode's largest entry, relative to its variable's size
      real(dp), intent(in) :: noise     !< the largest rounding error, in standard deviations
      real(dp), intent(in) :: rounding  !< relative, of the hook's numbers

      real(dp), parameter :: of_spread = 0.01_dp
      real(dp), parameter :: of_size = max(1.0e-4_dp, state_epsilon**(1.0_dp/3))

      h = 1
      if (reach < 1.0e-200_dp) return
      h = max(min(of_spread, of_size/reach), noise**(1.0_dp/3), rounding**(2.0_dp/3)/reach)
   end function difference_step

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
