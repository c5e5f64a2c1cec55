!> One position's analysis, with the error variances divided by the observations' weights.
!>
!> With Z the whitened local modes and C = I + Z Z^T, a variable with anomalies a loses
!> Z^T g(C) Z a, where g(c) is 1 / (c + sqrt(c)) for the ETKF, 1 / 2c for the DEnKF and 1 / c for
!> the EnKF. Where few variables share a position, that is solved for each. Where many do, as in a
!> model's column, the weights are formed once and applied as a product. Exact, correlated or very
!> precise observations take the general gain instead.
module pk_analysis_position
   use pk_analysis_ensemble, only: ensemble_weights
   use pk_analysis_gram, only: square_weights
   use pk_analysis_inflation, only: adapted, inflation_type
   use pk_analysis_methods, only: methods
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_linalg_dense, only: centred_rows, set_product, symmetric_square, times
   use pk_linalg_inverse_root, only: apply_functions, factor_shifts, largest_trace, shifted_type
   use pk_linalg_kinds, only: dp, rounding_noise, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: share_observations, choose_gain, solve_general, solve_plain, update_variables

   integer, parameter :: strip = 32  !< variables that take the weights together

   !> What all positions share. Observations are columns here, in units of their error.
   type, public :: shared_type
      integer :: method
      real(dp), allocatable :: modes(:, :), misfit(:), variance(:), noise(:, :)
      logical, allocatable :: plain(:)  !< neither exact nor correlated
   end type shared_type

   !> One position's analysis: the first q observations, and their factors or their weights.
   type, public :: local_type
      integer :: q
      integer, allocatable :: which(:)
      real(dp), allocatable :: weights(:)
      real(dp) :: factor             !< of inflation
      logical :: general             !< it needs the general gain
      logical :: in_ensemble_space   !< `shifted` has Z^T Z, and not Z Z^T
      real(dp), allocatable :: z(:, :), misfit(:), gram(:, :)
      type(shifted_type) :: shifted
      !> Formed weights: anomalies A gain A L R, or A L if there is no R.
      real(dp), allocatable :: left(:, :), right(:, :)
   end type local_type

contains

   subroutine share_observations(method, predicted, set, noise, shared)
      integer, intent(in) :: method
      real(dp), intent(in) :: predicted(:, :), noise(:, :)
      type(observation_set), intent(in) :: set
      type(shared_type), intent(out) :: shared

      real(dp), allocatable :: anomalies(:, :), inverse(:)
      integer :: i

      shared%method = method
      shared%plain = set%deviation > 0 .and. .not. allocated(set%matrix)
      allocate (anomalies, source=centred_rows(predicted))
      inverse = merge(1/max(set%deviation, tiny(1.0_dp)), 0.0_dp, set%deviation > 0)
      shared%misfit = (set%values - (predicted(:, 1) - anomalies(:, 1)))*inverse
      shared%modes = transpose(anomalies)
      do i = 1, size(inverse)
         shared%modes(:, i) = shared%modes(:, i)*(inverse(i)/sqrt(size(predicted, 2) - 1.0_dp))
      end do
      shared%variance = sum(shared%modes**2, dim=1)
      shared%noise = transpose(noise)
   end subroutine share_observations

   !> Sets the position's inflation, and whether it needs the general gain.
   pure subroutine choose_gain(shared, inflation, earlier, local)
      type(shared_type), intent(in) :: shared
      type(inflation_type), intent(in) :: inflation
      real(dp), intent(in) :: earlier(:)  !< this position's factor, if the inflation adapts
      type(local_type), intent(inout) :: local

      real(dp) :: spread, misfit

      associate (which => local%which(:local%q), weights => local%weights(:local%q))
         spread = sum(weights*shared%variance(which))
         misfit = sum(weights*shared%misfit(which)**2)
         local%factor = inflation%factor
         if (size(earlier) > 0) then
            local%factor = adapted(inflation, earlier(1), &
                                   sum(weights, mask=shared%variance(which) > 0), misfit, spread)
         end if
         local%general = .not. (all(shared%plain(which)) .and. misfit <= huge(misfit) &
                                .and. local%factor**2*spread < largest_trace)
      end associate
   end subroutine choose_gain

   subroutine solve_general(shared, predicted, set, local, status)
      type(shared_type), intent(in) :: shared
      real(dp), intent(in) :: predicted(:, :)
      type(observation_set), intent(in) :: set
      type(local_type), intent(inout) :: local
      type(status_type), intent(inout) :: status

      type(observation_set) :: near
      real(dp), allocatable :: error(:, :), noise(:, :)

      associate (q => local%q, which => local%which(:local%q), weights => local%weights(:local%q))
         if (allocated(set%matrix)) then
            error = set%matrix(which, which)/sqrt(spread(weights, 1, q)*spread(weights, 2, q))
         else
            error = reshape(set%deviation(which)**2/weights, [q, 1])
         end if
         call prepare_observations(team_type(), set%values(which), error, near, status)
         if (failed(status)) return
         near%magnitude = set%magnitude(which)
         near%state_size = set%state_size
         allocate (noise(0, 0))
         if (size(shared%noise) > 0) noise = transpose(shared%noise(:, which(near%order)))
         call ensemble_weights(predicted(which, :), near, shared%method, local%factor, noise, &
                               local%left, local%right, status)
         if (status%observation > 0) status%observation = which(status%observation)
      end associate
   end subroutine solve_general

   !> Prepares the cheapest way to update so many variables. A solve for one of them costs about
   !> as much as forming one of q thin weights, or eight of m square ones.
   subroutine solve_plain(shared, variables, local)
      type(shared_type), intent(in) :: shared
      integer, intent(in) :: variables
      type(local_type), intent(inout) :: local

      integer :: m
      logical :: thin, square

      m = size(shared%modes, 1)
      thin = 2*local%q <= m .and. variables > local%q
      square = 2*local%q > m .and. variables > 2 + m/8
      local%in_ensemble_space = square .or. local%q > m
      call factor_plain(shared, local)
      if (allocated(local%left)) deallocate (local%left)
      if (allocated(local%right)) deallocate (local%right)
      if (square) call form_square_weights(shared, local)
      if (thin) call form_thin_weights(shared, local)
   end subroutine solve_plain

   !> `z` holds Z^T.
   subroutine factor_plain(shared, local)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local

      integer :: m, q, k, i

      m = size(shared%modes, 1)
      q = local%q
      if (.not. allocated(local%z)) allocate (local%z(m, 0), local%gram(0, 0))
      if (size(local%z, 2) < q) then
         deallocate (local%z)
         allocate (local%z(m, 2*q))
      end if
      local%weights(:q) = sqrt(local%weights(:q))
      local%misfit = shared%misfit(local%which(:q))*local%weights(:q)
      do i = 1, q
         local%z(:, i) = shared%modes(:, local%which(i))*(local%factor*local%weights(i))
      end do
      k = merge(m, q, local%in_ensemble_space)
      if (size(local%gram, 1) /= k) then
         deallocate (local%gram)
         allocate (local%gram(k, k))
      end if
      if (local%in_ensemble_space) then
         call symmetric_square(local%gram, local%z(:, :q))
      else
         call symmetric_square(local%gram, transpose(local%z(:, :q)))
      end if
      call factor_shifts(local%gram, local%shifted)
   end subroutine factor_plain

   subroutine form_square_weights(shared, local)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local

      real(dp), allocatable :: of_noise(:, :)
      real(dp) :: of_misfit(size(local%z, 1))
      integer :: i

      of_misfit = 0
      do i = 1, local%q
         of_misfit = of_misfit + local%z(:, i)*local%misfit(i)
      end do
      if (methods(shared%method)%perturbs) then
         of_noise = times(local%z(:, :local%q), shared%noise(:, local%which(:local%q)), "NT")
      else
         allocate (of_noise(0, 0))
      end if
      local%left = square_weights(local%shifted, shared%method, local%factor, of_misfit, of_noise)
   end subroutine form_square_weights

   !> The change is linear in Z a. Row i of R is the change for the i-th unit vector there.
   subroutine form_thin_weights(shared, local)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local

      real(dp) :: unit(local%q), change(size(local%z, 1))
      integer :: i

      allocate (local%right(local%q, size(change)))
      do i = 1, local%q
         unit = 0
         unit(i) = 1
         call plain_change(shared, local, unit, change)
         local%right(i, :) = change
      end do
      local%left = local%factor*local%z(:, :local%q)
   end subroutine form_thin_weights

   !> These rows of the members, whose anomalies are multiplied by `factor` first.
   subroutine update_variables(shared, local, factor, rows, members)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local
      real(dp), intent(in) :: factor
      integer, contiguous, intent(in) :: rows(:)
      real(wp), contiguous, intent(inout) :: members(:, :)

      integer :: i

      if (allocated(local%left)) then
         do i = 1, size(rows), strip
            call apply_to_strip(local, factor, rows(i:min(i + strip - 1, size(rows))), members)
         end do
      else
         do i = 1, size(rows)
            call solve_for_row(shared, local, factor, members(rows(i), :))
         end do
      end if
   end subroutine update_variables

   subroutine apply_to_strip(local, factor, rows, members)
      type(local_type), intent(in) :: local
      real(dp), intent(in) :: factor
      integer, contiguous, intent(in) :: rows(:)
      real(wp), contiguous, intent(inout) :: members(:, :)

      real(dp), dimension(size(rows), size(members, 2)) :: values, a, change
      integer :: m, j

      m = size(members, 2)
      do j = 1, m
         values(:, j) = members(rows, j)
      end do
      a = centred_rows(values)
      if (allocated(local%right)) then
         call set_product(change, factor/local%factor, times(a, local%left, "NN"), local%right, &
                          "NN")
      else
         call set_product(change, factor/local%factor, a, local%left, "NN")
      end if
      values = values + ((factor - 1)*a + change)
      if (local%general) call clear_rounding(a, factor*a + change, values)
      do j = 1, m
         members(rows, j) = real(values(:, j), wp)
      end do
   end subroutine apply_to_strip

   !> What an exact observation leaves of the spread is rounding, and must not pass for real.
   pure subroutine clear_rounding(anomalies, departures, values)
      real(dp), intent(in) :: anomalies(:, :)   !< of the forecast
      real(dp), intent(in) :: departures(:, :)  !< of the analysis, from the forecast's mean
      real(dp), intent(inout) :: values(:, :)

      real(dp) :: shift, remaining
      integer :: i

      do i = 1, size(values, 1)
         shift = sum(departures(i, :))/size(values, 2)
         remaining = maxval(abs(departures(i, :) - shift))
         if (remaining >= rounding_noise*maxval(abs(anomalies(i, :)))) cycle
         values(i, :) = values(i, 1) - (departures(i, 1) - shift)
      end do
   end subroutine clear_rounding

   !> One variable's members, with no weights formed.
   subroutine solve_for_row(shared, local, factor, values)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local
      real(dp), intent(in) :: factor
      real(wp), intent(inout) :: values(:)

      real(dp) :: a(size(values)), change(size(values))

      a = real(values, dp) - values(1)
      a = a - sum(a)/size(a)
      if (local%in_ensemble_space) then
         call plain_change(shared, local, factor*a, change)
      else
         call plain_change(shared, local, projected(local, factor*a), change)
      end if
      values = values + real((factor - 1)*a + change, wp)
   end subroutine solve_for_row

   !> `b` is Z a or, in ensemble space, a itself.
   subroutine plain_change(shared, local, b, change)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local
      real(dp), intent(in) :: b(:)
      real(dp), intent(out) :: change(:)

      real(dp) :: solved(local%shifted%n), removed(local%shifted%n), gain(local%q)
      integer :: m, i

      m = size(change)
      call apply_functions(local%shifted, b, solved, removed)
      if (local%in_ensemble_space) then
         gain = projected(local, solved)
      else
         gain = solved
      end if
      gain = gain/sqrt(m - 1.0_dp)
      if (methods(shared%method)%rooted == 0) removed = methods(shared%method)%plain*solved
      change = dot_product(gain, local%misfit)
      do i = 1, size(removed)
         if (local%in_ensemble_space) then
            change = change - local%gram(:, i)*removed(i)
         else
            change = change - local%z(:, i)*removed(i)
         end if
      end do
      if (.not. methods(shared%method)%perturbs) return
      do i = 1, local%q
         change = change + shared%noise(:, local%which(i))*gain(i)
      end do
   end subroutine plain_change

   !> Z a
   function projected(local, a) result(b)
      type(local_type), intent(in) :: local
      real(dp), intent(in) :: a(size(local%z, 1))
      real(dp) :: b(local%q)

      real(dp) :: total
      integer :: i, j

      do i = 1, local%q
         total = 0
         !$omp simd reduction(+:total)
         do j = 1, size(a)
            total = total + local%z(j, i)*a(j)
         end do
         b(i) = total
      end do
   end function projected

end module pk_analysis_position
