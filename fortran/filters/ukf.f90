!> The unscented Kalman filter in square-root form, with scaled sigma points and additive noise.
!>
!> The points are x and x +- g S(:, i), for the Cholesky factor S and g^2 = alpha^2 (n + kappa).
!> With their images Y0, Y+ and Y-, take the slopes A = (Y+ - Y-) / 2g and the bends
!> B = (Y+ + Y- - 2 Y0) / 2g. The usual weighted sums are then
!>
!>    mean = Y0 + B 1 / g,      covariance = A A^T + B (I + (beta - alpha^2) / g^2 1 1^T) B^T.
!>
!> The bracket has the root I + c 1 1^T / n. So the covariance is a sum of squares even where the
!> centre's weight is negative, and no root is ever downdated. The cross covariance is S A^T.
module pk_filters_ukf
   use pk_analysis_whitening, only: observation_set
   use pk_filters_hooks, only: evaluate, periods_of_results
   use pk_filters_periods, only: nearest_branch
   use pk_filters_rrsqrtkf, only: rrsqrtkf_correct
   use pk_linalg_dense, only: row_squares, triangular_root
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: fail, failed, numerical_failure, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: ukf_predict, ukf_correct, unscented_transform, set_triangular_root

   type, public :: sigma_type
      real(dp) :: reach  !< g
      real(dp) :: bend   !< c, with (1 + c)^2 = 1 + n (beta - alpha^2) / g^2
   end type sigma_type

contains

   !> The forecast's mean, and the root of its covariance plus Q.  A failure changes nothing.
   subroutine ukf_predict(team, model, step, sigma, state, root, noise_variances, noise_root, &
                          status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step
      type(sigma_type), intent(in) :: sigma
      real(wp), intent(inout) :: state(:), root(:, :)
      real(dp), intent(in) :: noise_variances(:)  !< Q = diag(variances) + root root^T
      real(wp), intent(in) :: noise_root(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: moments(:, :), modes(:, :)

      call unscented_transform(team, model, step, sigma, state, root, moments, status)
      if (failed(status)) return
      modes = reshape([moments(:, 2:), real(noise_root, dp)], &
                      [size(state), size(moments, 2) - 1 + size(noise_root, 2)])
      if (team%anywhere(.not. all(row_squares(modes) < huge(1.0_wp)/4))) then
         call fail(status, numerical_failure, "the variance overflowed. Is the model unstable?")
         return
      end if
      state = real(moments(:, 1), wp)
      call set_triangular_root(team, modes, noise_variances, root)
   end subroutine ukf_predict

   !> The square-root update of [S 0], whose images are those of `unscented_transform`. The set must
   !> have them.  A failure changes nothing.
   subroutine ukf_correct(operator, step, state, root, set, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      type(observation_set), intent(inout) :: set
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: wide(:, :)
      real(dp) :: kept
      integer :: columns

      columns = 2*size(root, 2)
      allocate (wide(size(state), columns), source=0.0_wp)
      wide(:, :size(root, 2)) = root
      kept = 1
      call rrsqrtkf_correct(operator, step, state, wide, columns, size(wide, 2), [real(wp) ::], &
                            set, kept, status)
      if (failed(status)) return
      call set_triangular_root(set%team, real(wide(:, :columns), dp), [real(dp) ::], root)
   end subroutine ukf_correct

   !> What a model makes of the sigma points or, given p, an operator with so many observations.
   subroutine unscented_transform(team, hook, step, sigma, state, root, moments, status, p)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      type(sigma_type), intent(in) :: sigma
      real(wp), intent(in) :: state(:), root(:, :)
      real(dp), allocatable, intent(out) :: moments(:, :)  !< [mean  A  B (I + c 1 1^T / n)]
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: p

      real(wp), allocatable :: points(:, :), images(:, :)
      real(dp), allocatable :: centre(:), periods(:), total_bend(:)
      integer :: n, j

      n = size(root, 2)
      allocate (points(size(state), 2*n + 1))
      points(:, 1) = state
      do j = 1, n
         points(:, 1 + j) = real(state + sigma%reach*root(:, j), wp)
         points(:, 1 + n + j) = real(state - sigma%reach*root(:, j), wp)
      end do
      if (present(p)) allocate (images(p, 2*n + 1))
      call evaluate(team, hook, step, points, status, images)
      if (failed(status)) return
      if (.not. present(p)) call move_alloc(points, images)

      centre = images(:, 1)
      periods = periods_of_results(team, hook, size(centre), present(p))
      allocate (moments(size(centre), 2*n + 1))
      do j = 1, n
         associate (ahead => nearest_branch(images(:, 1 + j), centre, periods) - centre, &
                    behind => nearest_branch(images(:, 1 + n + j), centre, periods) - centre)
            moments(:, 1 + j) = (ahead - behind)/(2*sigma%reach)
            moments(:, 1 + n + j) = (ahead + behind)/(2*sigma%reach)
         end associate
      end do
      total_bend = sum(moments(:, n + 2:), dim=2)
      moments(:, 1) = centre + total_bend/sigma%reach
      do j = n + 2, 2*n + 1
         moments(:, j) = moments(:, j) + sigma%bend/n*total_bend
      end do
   end subroutine unscented_transform

   !> This rank's rows of the Cholesky factor of  modes modes^T + diag(variances), by one QR.
   subroutine set_triangular_root(team, modes, variances, root)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: modes(:, :), variances(:)  !< the second may be empty
      real(wp), intent(out) :: root(:, :)

      real(dp), allocatable :: wide(:, :), lower(:, :)
      integer :: k, i

      ! The variances' columns are left out where they are empty, unless the modes are too few.
      k = size(modes, 2)
      if (team%anywhere(size(variances) > 0) .or. k < team%total) then
         allocate (wide(size(root, 1), k + team%total), source=0.0_dp)
         wide(:, :k) = modes
      else
         wide = modes
      end if
      do i = 1, size(variances)
         wide(i, k + team%before + i) = sqrt(variances(i))
      end do
      lower = triangular_root(team%whole(wide))
      call team%share(lower)
      root = real(lower(team%before + 1:team%before + size(root, 1), :), wp)
   end subroutine set_triangular_root

end module pk_filters_ukf
