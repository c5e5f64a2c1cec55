!> The Kalman filter's steps for a small state on one rank, with hooks that are matrices.
!>
!> They go through a root of the covariance, as in pk_filters_ekf, but call no LAPACK and take the
!> observations one by one. Each is `done` only if its numbers are plainly safe. If not, it has
!> changed nothing, and the general routine takes that step, with all its care and its messages.
module pk_filters_small_linear
   use, intrinsic :: iso_c_binding, only: c_bool
   use pk_analysis_whitening, only: has_exact, observation_set, whiten
   use pk_filters_matrix_hook, only: has_step, matrix_hook, multiply
   use pk_linalg_cholesky, only: smallest_safe_pivot
   use pk_linalg_dense, only: set_product, symmetric_square
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_small_factors, only: most_small_values, sequential_weights, small_cholesky
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: is_small_state, is_moderate, predict_small, correct_small, small_weights

   real(dp), parameter :: largest_number = sqrt(real(huge(1.0_wp), dp))/1.0e3_dp
   !> Of the forecast's variance over the errors', summed. The update loses half its digits.
   real(dp), parameter :: vaguest_prior = 1.0e8_dp

contains

   pure logical function is_small_state(team)
      class(team_type), intent(in) :: team

      is_small_state = team%size == 1 .and. real(team%total, dp)**2 <= most_small_values
   end function is_small_state

   !> The arguments are those of `ekf_predict`.
   subroutine predict_small(model, step, state, covariance, noise_variances, noise_root, done)
      type(matrix_hook), intent(in) :: model
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:)
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      real(dp), intent(in) :: noise_variances(:)
      real(wp), intent(in) :: noise_root(:, :)
      logical, intent(out) :: done

      real(dp) :: work(size(state), size(state) + 1, 2)  ! [S x], and then M [S x]
      integer :: n, i

      n = size(state)
      done = has_step(model, step)
      if (done) done = small_cholesky(n, covariance, smallest_safe_pivot, work)
      if (.not. done) return
      work(:, n + 1, 1) = state
      call multiply(model, step, work(:, :, 1), work(:, :, 2))
      done = is_moderate(n*(n + 1), work(:, :, 2))
      if (.not. done) return

      state = real(work(:, n + 1, 2), wp)
      call symmetric_square(covariance, work(:, :n, 2), real(noise_root, dp))
      do i = 1, size(noise_variances)
         covariance(i, i) = covariance(i, i) + noise_variances(i)
      end do
   end subroutine predict_small

   !> The arguments are those of `ekf_correct`.
   subroutine correct_small(operator, step, state, covariance, set, log_density, done)
      type(matrix_hook), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:)
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      type(observation_set), intent(in) :: set
      real(dp), intent(inout) :: log_density  !< of the observations, if the set wants it
      logical, intent(out) :: done

      real(dp) :: work(size(state), size(state) + 1, 3)  ! [S x], [T c] and S [T c]
      integer :: n

      n = size(state)
      done = small_cholesky(n, covariance, smallest_safe_pivot, work)
      if (.not. done) return
      work(:, n + 1, 1) = state
      call small_weights(operator, step, work(:, :, 1), set, work(:, n + 1, 2), work(:, :n, 2), &
                         done, log_density)
      if (.not. done) return
      call set_product(work(:, :, 3), 1.0_dp, work(:, :n, 1), work(:, :, 2), "NN")
      state = real(state + work(:, n + 1, 3), wp)
      call symmetric_square(covariance, work(:, :n, 3))
   end subroutine correct_small

   !> The analysis in the modes' own terms: the mean moves by S shift, and Sa = S transform.
   subroutine small_weights(operator, step, forecast, set, shift, transform, done, log_density)
      type(matrix_hook), intent(in) :: operator
      integer, intent(in) :: step
      real(dp), contiguous, intent(in) :: forecast(:, :)  !< [S x]
      type(observation_set), intent(in) :: set
      real(dp), contiguous, intent(out) :: shift(:), transform(:, :)
      logical, intent(out) :: done
      real(dp), intent(inout), optional :: log_density

      real(dp), allocatable :: seen(:, :), images(:, :), exact(:, :)
      real(dp) :: cost
      integer :: p, m, i

      done = .not. (has_exact(set) .or. allocated(operator%periods))
      if (.not. done) return
      p = size(set%values)
      m = size(shift)
      allocate (seen(p, m + 1))
      call multiply(operator, step, forecast, seen)
      seen(:, m + 1) = set%values - seen(:, m + 1)
      if (allocated(set%root)) then
         call move_alloc(seen, images)
         call whiten(set, images, seen, exact)
      else
         do i = 1, p
            seen(i, :) = seen(i, :)*(1/set%deviation(i))
         end do
      end if
      done = sum_of_squares(p*m, seen) < vaguest_prior .and. is_moderate(p, seen(:, m + 1))
      if (.not. done) return
      cost = sequential_weights(p, m, seen, logical(set%wants_density, c_bool), shift, transform)
      if (set%wants_density .and. present(log_density)) log_density = set%log_peak - cost/2
   end subroutine small_weights

   !> Whether no number is NaN, or large enough to overflow in a step.
   pure logical function is_moderate(count, x)
      integer, intent(in) :: count
      real(dp), intent(in) :: x(count)

      is_moderate = sum_of_squares(count, x) < largest_number**2
   end function is_moderate

   pure real(dp) function sum_of_squares(count, x) result(total)
      integer, intent(in) :: count
      real(dp), intent(in) :: x(count)

      real(dp) :: even, odd
      integer :: i

      even = 0
      odd = 0
      if (mod(count, 2) == 1) odd = x(count)**2
      do i = 2, count, 2
         odd = odd + x(i - 1)**2
         even = even + x(i)**2
      end do
      total = even + odd
   end function sum_of_squares

end module pk_filters_small_linear
