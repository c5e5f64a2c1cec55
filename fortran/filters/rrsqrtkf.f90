!> The reduced rank square root Kalman filter, Torres (2010) eq. 40-45.
!>
!> The factor S is the first `columns` columns of `root`; the rest is room for the model's noise.
!> `weights` scale the variables in the reduction, and may be empty. `kept` is multiplied by the
!> share of weighted variance that survives.
module pk_filters_rrsqrtkf
   use pk_analysis_gain, only: few_digits, gain_type, solve_gain
   use pk_analysis_reduction, only: absorb_variances, leading_directions, sampled_rows, &
                                    small_factor, tally_worst_loss
   use pk_analysis_whitening, only: has_exact, observation_set
   use pk_filters_exact, only: clear_known_modes, measure_magnitude
   use pk_filters_hooks, only: evaluate_state, linearize, observe_forecast
   use pk_linalg_dense, only: add_product, complete_basis, row_squares, scaled_columns, times, &
                              triangular_root
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: bad_input, fail, failed, status_type
   use pk_linalg_tall_sums, only: mode_variance
   use pk_linalg_tall_update, only: copy_columns, update_modes
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: summed, team_type
   implicit none
   private
   public :: rrsqrtkf_predict, rrsqrtkf_correct, rrsqrtkf_reduce, mode_weights

contains

   !> xf = M(xa),  Sf = [M Sa | Sm].  A failure may leave `root` partly advanced.
   !> Noise variances get a column each if there is room; otherwise the modes absorb them.
   subroutine rrsqrtkf_predict(team, model, step, state, root, columns, modes, weights, &
                               noise_variances, noise_root, kept, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step, modes
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      real(wp), contiguous, intent(in) :: weights(:)
      real(dp), intent(in) :: noise_variances(:)  !< Q = diag(variances) + root root^T
      real(wp), contiguous, intent(in) :: noise_root(:, :)
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: forecast(:)
      real(dp) :: noisy(0:team%size - 1)  ! variables with a variance, on each rank
      integer :: i, j

      if (min(columns, modes) + size(noise_root, 2) > size(root, 2)) then
         call fail(status, bad_input, "the square root has no room for the model's noise")
      end if
      call team%agree(status)
      if (failed(status)) return
      call evaluate_state(team, model, step, state, forecast, status)
      if (failed(status)) return
      call rrsqrtkf_reduce(team, root, columns, modes, weights, kept, status)
      if (failed(status)) return
      call linearize(team, model, step, state, root(:, :columns), status, forecast=forecast)
      if (failed(status)) return

      call copy_columns(noise_root, root(:, columns + 1:columns + size(noise_root, 2)))
      columns = columns + size(noise_root, 2)
      noisy = 0
      noisy(team%rank) = count(noise_variances > 0)
      call team%combine(summed, team%size, noisy)
      if (columns + sum(noisy) > size(root, 2)) then
         call absorb_variances(team, root, columns, noise_variances, weights, kept, status)
         if (failed(status)) return
      else
         root(:, columns + 1:columns + nint(sum(noisy))) = 0
         j = columns + nint(sum(noisy(:team%rank - 1)))
         do i = 1, size(noise_variances)
            if (noise_variances(i) <= 0) cycle
            j = j + 1
            root(i, j) = real(sqrt(noise_variances(i)), wp)
         end do
         columns = columns + nint(sum(noisy))
      end if
      call drop_dependent_columns(team, root, columns)
      state = forecast
   end subroutine rrsqrtkf_predict

   !> Eq. 42-45.  Sf V diag(remaining), completed by the directions that no observation sees, has
   !> the same square as eq. 44 without its extra columns.  A failure changes nothing.
   subroutine rrsqrtkf_correct(operator, step, state, root, columns, modes, weights, set, kept, &
                               status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step, modes
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      real(wp), contiguous, intent(in) :: weights(:)
      type(observation_set), intent(inout) :: set
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      type(gain_type) :: gain
      real(dp), allocatable :: prior(:)
      real(wp), allocatable :: forecast(:)

      call mode_gain(operator, step, state, root(:, :columns), set, gain, status)
      if (failed(status) .or. columns == 0) return
      if (has_exact(set)) then
         forecast = state
         prior = mode_variance(root(:, :columns))
      end if

      call apply_gain(set%team, gain, state, root, columns, modes, weights, kept, status)
      if (allocated(prior) .and. .not. failed(status)) then
         call clear_known_modes(forecast, prior, state, root(:, :columns))
      end if
   end subroutine rrsqrtkf_correct

   !> Eq. 42, as weights of the forecast's modes.
   subroutine mode_gain(operator, step, state, root, set, gain, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      type(observation_set), intent(inout) :: set
      type(gain_type), intent(out) :: gain
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: innovation(:), observed(:, :)

      call observe_forecast(operator, step, state, root, set, innovation, observed, status)
      if (failed(status)) return
      if (has_exact(set)) then
         call measure_magnitude(operator, step, state, mode_variance(root), set, status)
      end if
      if (.not. failed(status)) call solve_gain(set, observed, innovation, gain, status)
   end subroutine mode_gain

   !> The analysis in the modes' own terms: the mean moves by S shift, and Sa = S transform.
   subroutine mode_weights(operator, step, state, root, set, shift, transform, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      type(observation_set), intent(inout) :: set
      real(dp), allocatable, intent(out) :: shift(:), transform(:, :)
      type(status_type), intent(inout) :: status

      type(gain_type) :: gain

      call mode_gain(operator, step, state, root, set, gain, status)
      if (failed(status)) return
      shift = matmul(gain%directions, gain%shift)
      transform = analysis_transform(gain)
   end subroutine mode_weights

   !> T such that Sa = Sf T. Directions that shrink much get columns of their own. The rest shrink
   !> symmetrically, so that the modes, and finite differences along them, do not depend on vectors
   !> that rounding chose.
   function analysis_transform(gain) result(transform)
      type(gain_type), intent(in) :: gain
      real(dp), allocatable :: transform(:, :)

      integer :: k

      k = count(gain%remaining <= few_digits)
      transform = complete_basis(gain%directions(:, :k))
      transform(:, :k) = scaled_columns(gain%directions(:, :k), gain%remaining(:k))
      associate (mild => gain%directions(:, k + 1:))
         call add_product(transform(:, k + 1:), 1.0_dp, &
                          scaled_columns(mild, gain%remaining(k + 1:) - 1), &
                          times(mild, transform(:, k + 1:), "TN"), "NN")
      end associate
   end function analysis_transform

   subroutine apply_gain(team, gain, state, root, columns, modes, weights, kept, status)
      class(team_type), intent(in) :: team
      type(gain_type), intent(in) :: gain
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      integer, intent(in) :: modes
      real(wp), contiguous, intent(in) :: weights(:)
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: transform(:, :), factor(:, :), leading(:, :)
      real(dp), allocatable :: rows(:, :), analysed(:, :)
      real(dp) :: shift(columns)
      integer :: r

      r = size(gain%shift)
      shift = matmul(gain%directions, gain%shift)
      ! The rank-r form subtracts, so it serves only while that costs few digits.
      if (columns <= modes .and. 2*r < columns .and. all(gain%remaining > few_digits)) then
         call update_modes(size(state), columns, root, gain%directions, &
                           transpose(scaled_columns(gain%directions, gain%remaining - 1)), &
                           state, shift)
         return
      end if

      transform = analysis_transform(gain)
      if (columns > modes) then
         call small_factor(team, root(:, :columns), weights, .false., factor, status)
         if (failed(status)) return
         call leading_directions(team, times(factor, transform, "NN"), modes, leading, kept, status)
         if (failed(status)) return
         rows = sampled_rows(team, root(:, :columns), .false.)
         analysed = times(rows, transform, "NN")
         call tally_worst_loss(team, row_squares(rows), row_squares(analysed), &
                               row_squares(times(analysed, leading, "NN")), status)
         transform = times(transform, leading, "NN")
      end if
      call update_modes(size(state), columns, root, transform, state=state, shift=shift)
      columns = size(transform, 2)
   end subroutine apply_gain

   !> Eq. 45 alone, for a step without observations.
   subroutine rrsqrtkf_reduce(team, root, columns, modes, weights, kept, status)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: root(:, :)
      integer, intent(inout) :: columns
      integer, intent(in) :: modes
      real(wp), contiguous, intent(in) :: weights(:)
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: factor(:, :), leading(:, :), rows(:, :)

      call drop_dependent_columns(team, root, columns)
      if (columns <= modes) return
      call small_factor(team, root(:, :columns), weights, .false., factor, status)
      if (.not. failed(status)) call leading_directions(team, factor, modes, leading, kept, status)
      if (failed(status)) return
      rows = sampled_rows(team, root(:, :columns), .false.)
      call tally_worst_loss(team, row_squares(rows), row_squares(rows), &
                            row_squares(times(rows, leading, "NN")), status)
      call update_modes(size(root, 1), columns, root, leading)
      columns = size(leading, 2)
   end subroutine rrsqrtkf_reduce

   !> n columns hold any covariance of n variables, so this loses nothing.
   subroutine drop_dependent_columns(team, root, columns)
      class(team_type), intent(in) :: team
      real(wp), intent(inout) :: root(:, :)
      integer, intent(inout) :: columns

      real(dp), allocatable :: lower(:, :)

      if (columns <= team%total) return
      lower = triangular_root(team%whole(real(root(:, :columns), dp)))
      call team%share(lower)
      columns = team%total
      root(:, :columns) = real(lower(team%before + 1:team%before + size(root, 1), :), wp)
   end subroutine drop_dependent_columns

end module pk_filters_rrsqrtkf
