!> The Kalman gain of every filter, Torres (2010) eq. 25, 42, 50 and 58, held as small weights.
!>
!> For a forecast factor S and Y = H S, take the thin decomposition R^(-1/2) Y = U diag(s) V^T. Then
!>
!>    K = S V diag(s / (1 + s^2)) U^T R^(-1/2),      K H S = S V diag(s^2 / (1 + s^2)) V^T.
!>
!> V has min(p, m) columns, so the work is done in the smaller space. Y Y^T + R is never formed:
!> that sum would round R away under a vague prior. Exact observations are the limit s = infinity.
module pk_analysis_gain
   use pk_analysis_whitening, only: has_exact, log_two_pi, observation_set, whiten
   use pk_linalg_dense, only: add_product, row_squares, scaled_columns, times, triangular_root
   use pk_linalg_kinds, only: dp, rounding_noise, state_epsilon
   use pk_linalg_status, only: fail, failed, numerical_failure, status_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: solve_gain

   !> An update that subtracts loses too many digits where less than this share of spread remains.
   real(dp), parameter, public :: few_digits = 0.01_dp

   type, public :: gain_type
      real(dp), allocatable :: directions(:, :)  !< V, (m, r), orthonormal
      real(dp), allocatable :: shift(:)          !< c, (r): the mean moves by S V c
      real(dp), allocatable :: remaining(:)      !< 1 / sqrt(1 + s^2), of the spread along V
      real(dp), allocatable :: absorbed(:)       !< s^2 / (1 + s^2), of the variance along V
      real(dp), allocatable :: response(:, :)    !< U diag(s / (1 + s^2)), (noisy, r)
   end type gain_type

contains

   subroutine solve_gain(set, observed_modes, innovation, gain, status)
      type(observation_set), intent(in) :: set
      real(dp), intent(in) :: observed_modes(:, :)  !< Y, (p, m)
      real(dp), intent(in) :: innovation(:)         !< y - H(x), (p)
      type(gain_type), intent(out) :: gain
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: noisy(:, :), exact(:, :), misfit(:, :), exact_misfit(:, :)
      real(dp), allocatable :: fixed(:, :), fixed_shift(:), seen(:, :), u(:, :), s(:), v(:, :)
      real(dp), allocatable :: remaining(:)
      real(dp) :: forecast_spread(size(innovation))
      integer :: m, e, r

      m = size(observed_modes, 2)
      forecast_spread = sqrt(row_squares(observed_modes))
      call check_resolution(set, forecast_spread, status)
      call set%team%agree(status)
      if (failed(status)) return
      call whiten(set, observed_modes, noisy, exact)
      call whiten(set, reshape(innovation, [size(innovation), 1]), misfit, exact_misfit)

      ! Exact observations fix some directions outright; the noisy ones work on what is left.
      call meet_exact(set, forecast_spread, exact, exact_misfit(:, 1), fixed, fixed_shift, status)
      call set%team%agree(status)
      if (failed(status)) return
      e = size(fixed_shift)
      if (e > 0) then
         seen = times(noisy, fixed, "NN")
         misfit(:, 1) = misfit(:, 1) - matmul(seen, fixed_shift)
         call add_product(noisy, -1.0_dp, seen, fixed, "NT")
      end if

      call decompose(set%team, noisy, u, s, v, status)
      if (failed(status)) return
      r = min(count(s > 0), m - e)
      if (e > 0) call keep_free_directions(fixed, v, r)
      remaining = 1/hypot(1.0_dp, s(:r))

      allocate (gain%directions(m, e + r), gain%response(set%noisy, e + r))
      gain%directions(:, :e) = fixed
      gain%directions(:, e + 1:) = v(:, :r)
      gain%response(:, :e) = 0
      gain%response(:, e + 1:) = scaled_columns(u(:, :r), s(:r)*remaining*remaining)
      gain%remaining = [spread(0.0_dp, 1, e), remaining]
      gain%absorbed = [spread(1.0_dp, 1, e), (s(:r)*remaining)**2]
      gain%shift = [fixed_shift, matmul(misfit(:, 1), gain%response(:, e + 1:))]
      if (.not. all(abs(gain%shift) <= huge(1.0_dp))) then
         call fail(status, numerical_failure, "the numbers overflowed. Rescale the observations")
      end if
      call set%team%agree(status)
      if (set%wants_density .and. .not. failed(status)) then
         status%tally%log_density = log_density(set, gain, u(:, :r), misfit(:, 1), exact)
      end if
   end subroutine solve_gain

   !> log N(y; H(x), Y Y^T + R). The determinant is that of R times the product of 1 + s^2. The
   !> quadratic form is the analysis's least cost: |c|^2, and the squared misfit that is left.
   !> Exact observations that repeat others have their density on the subspace that they can fill.
   real(dp) function log_density(set, gain, u, misfit, exact)
      type(observation_set), intent(in) :: set
      type(gain_type), intent(in) :: gain
      real(dp), intent(in) :: u(:, :), misfit(:)  !< of the noisy ones, once the exact are met
      real(dp), contiguous, intent(in) :: exact(:, :)  !< the rows of Y that have no error

      real(dp), allocatable :: root(:, :)
      real(dp) :: left(size(misfit))
      integer :: e, i

      e = size(gain%shift) - size(u, 2)
      left = misfit - matmul(u, gain%absorbed(e + 1:)*matmul(misfit, u))
      log_density = set%log_peak + sum(log(gain%remaining(e + 1:))) &
                    - (sum(gain%shift**2) + sum(left**2))/2
      if (e == 0) return
      root = triangular_root(transpose(times(exact, gain%directions(:, :e), "NN")))
      log_density = log_density - e*log_two_pi/2 - sum([(log(root(i, i)), i=1, e)])
   end function log_density

   !> Singular values near 1 decide the gain, so the fast method will do unless some dwarf others.
   subroutine decompose(team, a, u, s, v, status)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: u(:, :), s(:), v(:, :)
      type(status_type), intent(inout) :: status

      real(dp), parameter :: widest_range = 1.0e5_dp

      call team%svd(a, u, s, v, status)
      if (failed(status) .or. size(a) == 0) return
      if (s(1) > widest_range*max(1.0_dp, s(size(s)))) then
         call team%svd(a, u, s, v, status, graded=.true.)
      end if
   end subroutine decompose

   !> A singular value that is only rounding comes with an arbitrary vector, which need not be
   !> orthogonal to the fixed directions. Those come last, and are left out.
   subroutine keep_free_directions(fixed, v, r)
      real(dp), contiguous, intent(in) :: fixed(:, :), v(:, :)
      integer, intent(inout) :: r

      logical :: overlaps(r)

      overlaps = norm2(times(fixed, v(:, :r), "TN"), dim=1) > sqrt(epsilon(1.0_dp))
      if (any(overlaps)) r = findloc(overlaps, .true., dim=1) - 1
   end subroutine keep_free_directions

   !> The analysis is a sum of forecast modes, so it carries eps times their size as noise. Refuse
   !> where that would drown both the observation's error and the digits of its value.
   subroutine check_resolution(set, forecast_spread, status)
      type(observation_set), intent(in) :: set
      real(dp), intent(in) :: forecast_spread(:)
      type(status_type), intent(inout) :: status

      integer :: i

      i = findloc(set%deviation > 0 .and. state_epsilon*forecast_spread > 0.03_dp*set%deviation &
                  .and. forecast_spread > 1.0e3_dp*maxval(abs(set%values)), .true., dim=1)
      if (i == 0) return
      call fail(status, numerical_failure, "the prior is too vague beside this observation's " &
                //"error for the state's precision. Use a smaller prior variance, a state in " &
                //"double precision, or an error of 0 for an exact observation", observation=i)
   end subroutine check_resolution

   !> The shortest weights w = V c with E w = misfit. Rows that repeat others, or whose spread is
   !> rounding noise, add no direction; they must then hold already.
   subroutine meet_exact(set, forecast_spread, exact, misfit, directions, shift, status)
      type(observation_set), intent(in) :: set
      real(dp), intent(in) :: forecast_spread(:), exact(:, :), misfit(:)
      real(dp), allocatable, intent(out) :: directions(:, :), shift(:)
      type(status_type), intent(inout) :: status

      real(dp), parameter :: half_digits = sqrt(state_epsilon)
      real(dp), allocatable :: noise(:), u(:, :), s(:), v(:, :), weights(:), excess(:)
      integer :: r

      if (.not. has_exact(set)) then
         allocate (directions(size(exact, 2), 0), shift(0))
         return
      end if
      associate (rows => set%order(set%noisy + 1:))
         noise = half_digits*forecast_spread(rows) + rounding_noise*set%magnitude(rows)
         noise = merge(noise, 1.0_dp, noise > 0)
         call set%team%svd(exact/spread(noise, 2, size(exact, 2)), u, s, v, status)
         if (failed(status)) return
         r = count(s > 1)
         directions = v(:, :r)
         shift = matmul(misfit/noise, u(:, :r))/s(:r)

         weights = matmul(directions, shift)
         excess = abs(misfit - matmul(exact, weights)) - rounding_noise*set%state_size &
                  - 4*half_digits*(set%magnitude(rows) + forecast_spread(rows)*norm2(weights))
         if (all(excess <= 0)) return
         call fail(status, numerical_failure, "this exact observation (zero error) contradicts " &
                   //"other exact ones, or a forecast that has no spread to meet it. Give it an " &
                   //"error above zero", observation=rows(maxloc(excess, dim=1)))
      end associate
   end subroutine meet_exact

end module pk_analysis_gain
