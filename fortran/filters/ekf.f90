!> The extended Kalman filter, Torres (2010) eq. 23-27.
!>
!> Each product with P goes through a root, P = S S^T. The result is then symmetric and
!> semidefinite by construction, even with an inexact tangent, and M P M^T takes n tangent runs
!> instead of 2n. P is double precision in both builds: it needs twice the digits of the state.
!> The state and S are a rank's rows, and P is its blocks.
module pk_filters_ekf
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use pk_analysis_gain, only: few_digits, gain_type, solve_gain
   use pk_analysis_whitening, only: has_exact, observation_set, whiten
   use pk_filters_exact, only: is_known, known_value, measure_magnitude
   use pk_filters_hooks, only: evaluate_state, linearize, observe_forecast, observe_modes, &
                               probe_directions
   use pk_filters_matrix_hook, only: matrix_hook
   use pk_filters_small_linear, only: correct_small, is_small_state, predict_small
   use pk_linalg_cholesky, only: rank_tolerance
   use pk_linalg_dense, only: add_product, mirror_lower, row_squares, scaled_columns, times
   use pk_linalg_kinds, only: dp, to_double, to_state_precision, wp
   use pk_linalg_status, only: fail, failed, numerical_failure, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: ekf_predict, ekf_correct, root_for

   integer, parameter :: few = 8  !< observations are few with more variables than this for each

contains

   !> xf = M(xa),  Pf = M Pa M^T + Q.  A failure changes nothing.
   subroutine ekf_predict(team, model, step, state, covariance, noise_variances, noise_root, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:)
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      real(dp), intent(in) :: noise_variances(:)  !< Q = diag(variances) + root root^T
      real(wp), intent(in) :: noise_root(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: root(:, :)
      real(wp), allocatable :: forecast(:), modes(:, :)
      logical :: done

      select type (model)
      type is (matrix_hook)
         if (is_small_state(team)) then
            call predict_small(model, step, state, covariance, noise_variances, noise_root, done)
            if (done) return
         end if
      end select
      call evaluate_state(team, model, step, state, forecast, status)
      if (.not. failed(status)) call root_for(model, team, covariance, root, status)
      if (failed(status)) return
      call to_state_precision(root, modes)
      call linearize(team, model, step, state, modes, status, forecast=forecast)
      if (failed(status)) return
      call to_double(modes, root)
      if (team%anywhere(.not. all(row_squares(root) < huge(1.0_dp)/4))) then
         call fail(status, numerical_failure, "the variance overflowed. Is the model unstable?")
         return
      end if

      state = forecast
      call team%set_square(covariance, root, real(noise_root, dp))
      call add_variances(team, noise_variances, covariance)
   end subroutine ekf_predict

   !> An exact tangent gives the same with any root, so it gets the fastest where that is safe.
   subroutine root_for(hook, team, covariance, root, status)
      class(hook_type), intent(in) :: hook
      class(team_type), intent(in) :: team
      real(dp), contiguous, intent(in) :: covariance(:, :)
      real(dp), allocatable, intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status

      if (hook%has_tangent .and. team%size == 1) call team%cholesky(covariance, root)
      if (.not. allocated(root)) call team%blocks_root(covariance, root, status)
   end subroutine root_for

   !> The p columns of a root that the observations see: P H^T L^-T, where L L^T = H P H^T and L is
   !> their image. That spares factoring P. There is no root unless it pays and is accurate.
   subroutine observed_part(operator, step, state, covariance, set, root, innovation, image, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(dp), contiguous, target, intent(inout) :: covariance(:, :)  !< which stays as it is
      type(observation_set), intent(in) :: set
      real(dp), allocatable, intent(out) :: root(:, :), innovation(:), image(:, :)
      type(status_type), intent(inout) :: status

      real(wp), pointer, contiguous :: whole(:, :)
      real(wp), allocatable :: columns(:, :), square(:, :)
      real(dp), allocatable :: crossed(:, :)
      integer :: p

      p = size(set%values)
      if (wp /= dp .or. set%team%size > 1 .or. .not. operator%has_tangent) return
      if (allocated(set%images)) return  ! those are of a whole root
      if (has_exact(set) .or. p == 0 .or. few*p >= size(state)) return
      call c_f_pointer(c_loc(covariance), whole, shape(covariance))  ! since wp is dp here
      call observe_modes(operator, step, state, whole, set, innovation, crossed, status)
      if (failed(status)) return
      columns = real(transpose(crossed), wp)
      allocate (square(p, p))
      call linearize(set%team, operator, step, state, columns, status, square)
      if (.not. failed(status)) call set%team%cholesky(real(square, dp), image)
      if (.not. allocated(image)) return
      call set%team%solve_lower(image, crossed)
      root = transpose(crossed)
   end subroutine observed_part

   !> The analysis with P <- P - A A^T, for a narrow A. The Joseph form's two terms add up to that,
   !> with no product of order n^3. It subtracts, so it is done only while that costs few digits.
   subroutine downdate(team, gain, root, state, covariance, done)
      class(team_type), intent(in) :: team
      type(gain_type), intent(in) :: gain
      real(dp), contiguous, intent(in) :: root(:, :)
      real(wp), intent(inout) :: state(:)
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      logical, intent(out) :: done

      real(dp), allocatable :: informed(:, :), whole(:, :)
      integer, allocatable :: rows(:), columns(:)

      done = few*size(gain%shift) < team%total .and. all(gain%remaining > few_digits)
      if (.not. done) return
      informed = times(root, gain%directions, "NN")
      state = real(state + matmul(informed, gain%shift), wp)
      allocate (whole, source=team%whole(scaled_columns(informed, sqrt(gain%absorbed))))
      call team%blocks(team%total, rows, columns)
      call add_product(covariance, -1.0_dp, whole(rows, :), whole(columns, :), "NT")
      if (team%size == 1) call mirror_lower(covariance)
   end subroutine downdate

   subroutine add_variances(team, variances, covariance)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: variances(:)
      real(dp), intent(inout) :: covariance(:, :)

      real(dp) :: diagonal(team%total, 1)
      integer, allocatable :: rows(:), columns(:)
      integer :: i, j

      diagonal = team%whole(reshape(variances, [size(variances), 1]))  ! zero where there are none
      call team%blocks(team%total, rows, columns)
      do j = 1, size(columns)
         i = j
         if (team%size > 1) i = findloc(rows, columns(j), dim=1)
         if (i > 0) covariance(i, j) = covariance(i, j) + diagonal(columns(j), 1)
      end do
   end subroutine add_variances

   subroutine clear_known(team, known, covariance)
      class(team_type), intent(in) :: team
      logical, intent(in) :: known(:)
      real(dp), intent(inout) :: covariance(:, :)

      real(dp) :: cleared(team%total, 1)
      integer, allocatable :: rows(:), columns(:)
      integer :: j

      cleared = team%whole(reshape(merge(1.0_dp, 0.0_dp, known), [size(known), 1]))
      call team%blocks(team%total, rows, columns)
      do j = 1, size(columns)
         where (cleared(rows, 1) + cleared(columns(j), 1) > 0) covariance(:, j) = 0
      end do
   end subroutine clear_known

   !> xa = xf + K (y - H(xf)), and Pa in Joseph form.  A failure changes nothing.
   subroutine ekf_correct(operator, step, state, covariance, set, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:)
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      type(observation_set), intent(inout) :: set
      type(status_type), intent(inout) :: status

      type(gain_type) :: gain
      real(dp), allocatable :: root(:, :), innovation(:), observed(:, :), informed(:, :)
      real(dp), allocatable :: noise(:, :), prior(:), posterior(:)
      real(wp), allocatable :: modes(:, :), forecast(:)
      logical, allocatable :: known(:)
      logical :: done

      select type (operator)
      type is (matrix_hook)
         if (is_small_state(set%team)) then
            call correct_small(operator, step, state, covariance, set, status%tally%log_density, &
                               done)
            if (done) return
         end if
      end select
      call observed_part(operator, step, state, covariance, set, root, innovation, observed, status)
      if (allocated(root)) call solve_gain(set, observed, innovation, gain, status)
      if (failed(status)) return
      if (allocated(root)) then
         call downdate(set%team, gain, root, state, covariance, done)
         if (done) return
      end if

      call root_for(operator, set%team, covariance, root, status)
      if (failed(status)) return
      modes = real(root, wp)
      call observe_forecast(operator, step, state, modes, set, innovation, observed, status)
      deallocate (modes)
      if (failed(status)) return
      prior = row_squares(root)
      if (has_exact(set)) call measure_magnitude(operator, step, state, prior, set, status)
      if (.not. failed(status)) call solve_gain(set, observed, innovation, gain, status)
      if (failed(status)) return
      call downdate(set%team, gain, root, state, covariance, done)
      if (done) return

      informed = times(root, gain%directions, "NN")
      call joseph_factors(gain, informed, root, noise)
      posterior = row_squares(root) + row_squares(noise)
      if (.not. has_exact(set)) then
         call check_digits(operator, step, state, set, gain, informed, prior, posterior, status)
         if (failed(status)) return
      end if

      forecast = state
      state = real(state + matmul(informed, gain%shift), wp)
      call set%team%set_square(covariance, root, noise)
      if (.not. has_exact(set)) return
      known = is_known(prior, posterior)
      where (known) state = known_value(forecast, prior, state)
      call clear_known(set%team, known, covariance)
   end subroutine ekf_correct

   !> Joseph form, eq. 27:  Pa = (I - K H) Pf (I - K H)^T + K R K^T, as the roots of its two terms.
   !> An error in K changes it only to second order, which is not so for (I - K H) Pf.
   subroutine joseph_factors(gain, informed, root, noise)
      type(gain_type), intent(in) :: gain
      real(dp), intent(in) :: informed(:, :)             !< S V
      real(dp), contiguous, intent(inout) :: root(:, :)  !< S in, (I - K H) S out
      real(dp), allocatable, intent(out) :: noise(:, :)  !< a root of K R K^T

      call add_product(root, -1.0_dp, scaled_columns(informed, gain%absorbed), &
                       gain%directions, "NT")
      noise = scaled_columns(informed, sqrt(gain%absorbed)*gain%remaining)
   end subroutine joseph_factors

   !> Pf is only stored to eps times its entries, and Pa inherits that error through I - K H.
   !> After a very vague prior it can exceed Pa itself, which must not pass for an answer.
   subroutine check_digits(operator, step, state, set, gain, informed, prior, posterior, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      type(observation_set), intent(in) :: set
      type(gain_type), intent(in) :: gain
      real(dp), contiguous, intent(in) :: informed(:, :), prior(:), posterior(:)
      type(status_type), intent(inout) :: status

      real(dp), parameter :: tolerated = 0.01_dp
      real(dp), allocatable :: probes(:, :), noisy(:, :), exact(:, :)
      real(wp), allocatable :: directions(:, :), seen(:, :)
      real(dp) :: rounding
      logical :: lost

      rounding = rank_tolerance(set%team%total, epsilon(rounding))
      if (.not. set%team%anywhere(any(rounding*prior > tolerated*posterior))) return
      probes = probe_directions(set%team, sqrt(prior))
      directions = real(probes, wp)
      allocate (seen(size(set%values), size(probes, 2)))
      call linearize(set%team, operator, step, state, directions, status, seen)
      if (failed(status)) return
      call whiten(set, real(seen, dp), noisy, exact)
      call add_product(probes, -1.0_dp, informed, times(gain%response, noisy, "TN"), "NN")
      lost = .not. all(rounding*row_squares(probes)/size(probes, 2) <= tolerated*posterior)
      if (.not. set%team%anywhere(lost)) return
      call fail(status, numerical_failure, "the prior is too vague beside the observations for " &
                //"a covariance matrix: the analysis variance is lost to rounding. Use a smaller " &
                //"prior variance, or RRSQRTKF, whose square root holds twice the digits")
   end subroutine check_digits

end module pk_filters_ekf
