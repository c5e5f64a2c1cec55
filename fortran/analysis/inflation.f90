!> What changes an ensemble's spread and keeps its mean: inflation, rotation and bounds.
module pk_analysis_inflation
   use pk_linalg_dense, only: add_product, orthogonal_factor, times
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_random, only: standard_normals, stream_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_linalg_tall_update, only: block_rows, worth_threads
   implicit none
   private
   public :: adapted, settle_spread, random_rotation, bound_members

   type, public :: inflation_type
      real(dp) :: factor = 1      !< on the forecast anomalies; the largest, if it adapts
      real(dp) :: relaxation = 0  !< share of the lost spread that is given back (RTPS)
      real(dp) :: adaptation = 0  !< standard deviation of the squared factor's change a step
   end type inflation_type

   !> Columns of the array that carries inflation from one analysis to the next.
   integer, parameter, public :: growth_column = 1, factor_column = 2

contains

   !> A scalar Kalman update of the squared factor, from  misfit = count + factor^2 spread  in the
   !> mean. These are weighted sums over the observations, each in units of its error variance.
   pure real(dp) function adapted(inflation, factor, count, misfit, spread)
      type(inflation_type), intent(in) :: inflation
      real(dp), intent(in) :: factor, count, misfit, spread

      real(dp) :: expected, prior, square

      adapted = factor
      if (.not. (count > 0 .and. spread > 0)) return
      expected = count + factor**2*spread
      prior = (inflation%adaptation*spread/expected)**2
      square = factor**2 + prior/(prior + 2/count)*(misfit - expected)/spread
      if (square == square) adapted = sqrt(min(max(square, 1.0_dp), inflation%factor**2))
   end function adapted

   !> Relaxes the analysis spread to the forecast's, and limits what inflation can add up to.
   !>
   !> `growth` is the product of what the analyses have done to a variable's spread, and is held to
   !> 2. It falls where observations inform the variable, but no lower than `least_growth`: that is
   !> room to recover from a collapse, and not enough to grow for ever once they stop.
   subroutine settle_spread(inflation, prior, members, growth, factors)
      type(inflation_type), intent(in) :: inflation
      real(wp), intent(in) :: prior(:)  !< the forecast variance, before inflation
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), intent(inout) :: growth(:)  !< empty for an analysis with no history
      real(dp), intent(inout) :: factors(:) !< what each spread is multiplied by; empty if unwanted

      real(dp), parameter :: least_growth = 0.02_dp
      real(wp), allocatable :: mean(:), change(:)
      real(dp) :: ratio, wanted
      integer :: n, first, last, i, j

      n = size(members, 1)
      allocate (mean(n), change(n))
      call member_moments(members, mean, change)
      do i = 1, n
         if (.not. (change(i) > 0 .and. prior(i) > 0)) then
            change(i) = 0
            cycle
         end if
         ratio = sqrt(real(change(i), dp)/prior(i))
         wanted = ratio + inflation%relaxation*(1 - ratio)
         if (size(growth) > 0) then
            wanted = min(wanted, max(2.0_dp, inflation%factor)/growth(i))
            growth(i) = max(least_growth, growth(i)*wanted)
         end if
         change(i) = real(wanted/ratio - 1, wp)
      end do
      if (size(factors) > 0) factors = 1 + change
      !$omp parallel do private(last, j) if (worth_threads(n, size(members, 2)))
      do first = 1, n, block_rows
         last = first + min(block_rows - 1, n - first)
         if (all(change(first:last) == 0)) cycle
         do j = 1, size(members, 2)
            members(first:last, j) = members(first:last, j) &
                                     + change(first:last)*(members(first:last, j) &
                                                           - mean(first:last))
         end do
      end do
   end subroutine settle_spread

   !> A uniformly random orthogonal matrix that maps (1, ..., 1) to itself, less the identity.
   function random_rotation(stream, m) result(change)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: m
      real(dp), allocatable :: change(:, :)

      real(dp) :: draws(m - 1, m - 1), basis(m, m - 1)
      integer :: j

      basis = 0
      do j = 1, m - 1  ! Helmert's basis of the vectors that sum to zero
         call standard_normals(stream, j, 1, draws(:, j))
         basis(:j, j) = 1/sqrt(j*(j + 1.0_dp))
         basis(j + 1, j) = -j*basis(1, j)
      end do
      draws = orthogonal_factor(draws)
      do j = 1, m - 1
         draws(j, j) = draws(j, j) - 1
      end do
      allocate (change(m, m), source=0.0_dp)
      call add_product(change, 1.0_dp, times(basis, draws, "NN"), basis, "NT")
   end function random_rotation

   !> Brings members within the bounds, and draws the others towards the bound so that the mean
   !> stays. A mean that is itself beyond a bound cannot stay: all members go to that bound.
   subroutine bound_members(minimum, maximum, members, moved)
      real(wp), intent(in) :: minimum(:), maximum(:)
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: moved(2)  !< values that were beyond a bound, and means

      real(wp) :: lowest(block_rows), highest(block_rows)
      integer :: n, first, rows, i, j

      n = size(members, 1)
      moved = 0
      !$omp parallel do private(lowest, highest, rows, i, j) reduction(+:moved) &
      !$omp if (worth_threads(n, size(members, 2)))
      do first = 0, n - 1, block_rows
         rows = min(block_rows, n - first)
         lowest = huge(lowest)
         highest = -huge(highest)
         do j = 1, size(members, 2)
            lowest(:rows) = min(lowest(:rows), members(first + 1:first + rows, j))
            highest(:rows) = max(highest(:rows), members(first + 1:first + rows, j))
         end do
         do i = first + 1, first + rows
            if (lowest(i - first) < minimum(i)) call draw_in(minimum(i), 1, members(i, :), moved)
            if (highest(i - first) <= maximum(i)) cycle
            if (any(members(i, :) > maximum(i))) call draw_in(maximum(i), -1, members(i, :), moved)
            members(i, :) = max(members(i, :), minimum(i))  ! which rounding may have crossed
         end do
      end do
   end subroutine bound_members

   !> One variable and one bound. `side` is 1 if its members belong above that, and else -1.
   pure subroutine draw_in(bound, side, values, moved)
      real(wp), intent(in) :: bound
      integer, intent(in) :: side
      real(wp), intent(inout) :: values(:)
      integer, intent(inout) :: moved(2)

      real(dp) :: room(size(values)), total

      room = side*(real(values, dp) - bound)
      total = sum(room)
      moved = moved + [count(room < 0), merge(1, 0, total < 0)]
      room = max(room, 0.0_dp)
      values = bound
      if (total > 0) values = bound + side*real(room*(total/sum(room)), wp)
   end subroutine draw_in

end module pk_analysis_inflation
