!> Square roots of covariance matrices that may be singular and may mix units.
module pk_linalg_cholesky
   use pk_linalg_blas, only: dpstrf, hold_blas, release_blas
   use pk_linalg_dense, only: add_square, is_small
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: bad_input, check_allocation, fail, failed, status_type
   implicit none
   private
   public :: covariance_root, checked_root, rank_tolerance, pivot_scales, misfit_tolerance

   !> Without pivoting, a pivot below this share of its variance may be rounding.
   real(dp), parameter, public :: smallest_safe_pivot = 1.0e-6_dp
   character(len=*), parameter, public :: indefinite = "is not positive semidefinite: it gives " &
      //"some combination of the variables a negative variance"

contains

   !> The share of a variance that is rounding noise in an n x n covariance.
   pure real(dp) function rank_tolerance(n, precision)
      integer, intent(in) :: n
      real(dp), intent(in) :: precision  !< epsilon of the matrix's entries

      rank_tolerance = 2*n*precision
   end function rank_tolerance

   !> How far, in correlation, the square of its root may lie from a valid covariance.
   pure real(dp) function misfit_tolerance(n, precision)
      integer, intent(in) :: n
      real(dp), intent(in) :: precision

      misfit_tolerance = max(sqrt(precision), 4*rank_tolerance(n, precision))
   end function misfit_tolerance

   !> The scales that turn a covariance into correlations, and the diagonal that results.
   !> A symmetric problem has tied pivots, among which rounding chooses. `untied` tilts the
   !> diagonal, so that the earlier variable wins on any number of ranks.
   pure subroutine pivot_scales(variances, untied, deviation, inverse, diagonal)
      real(dp), intent(in) :: variances(:)
      logical, intent(in) :: untied
      real(dp), allocatable, intent(out) :: deviation(:), inverse(:), diagonal(:)

      real(dp) :: tilt(size(variances))
      integer :: j

      tilt = 1
      if (untied) tilt = [(1 + 1.0e-3_dp*j/size(tilt), j=0, size(tilt) - 1)]
      deviation = sqrt(max(variances, 0.0_dp))*tilt
      inverse = merge(1/max(deviation, tiny(1.0_dp)), 0.0_dp, deviation > 0)
      diagonal = merge(1/tilt**2, 0.0_dp, deviation > 0)
   end subroutine pivot_scales

   !> S with S S^T = P, and as many columns as P has rank. Reads the lower triangle.
   !> Pivoting works on the correlations, so a variable's unit does not decide whether it counts.
   subroutine covariance_root(covariance, root, status, order, precision, untied)
      real(dp), intent(in) :: covariance(:, :)
      real(dp), allocatable, intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status
      integer, intent(out), optional :: order(:)   !< root(order, :) is lower triangular
      real(dp), intent(in), optional :: precision  !< by default that of double precision
      logical, intent(in), optional :: untied      !< as in `pivot_scales`

      real(dp), allocatable :: correlation(:, :), deviation(:), inverse(:), diagonal(:)
      real(dp) :: work(2*size(covariance, 1)), tolerance
      logical :: tilted
      integer :: pivots(size(covariance, 1)), n, j, rank, info

      n = size(covariance, 1)
      tolerance = rank_tolerance(n, epsilon(tolerance))
      if (present(precision)) tolerance = rank_tolerance(n, precision)
      allocate (correlation(n, n), stat=info)
      call check_allocation(info, "the factorization of a covariance matrix", status)
      if (failed(status)) return

      tilted = .false.
      if (present(untied)) tilted = untied
      call pivot_scales([(covariance(j, j), j=1, n)], tilted, deviation, inverse, diagonal)
      do j = 1, n
         correlation(j:, j) = covariance(j:, j)*inverse(j:)*inverse(j)
         correlation(j, j) = diagonal(j)
      end do
      rank = 0
      pivots = [(j, j=1, n)]
      if (any(deviation > 0)) then
         call hold_blas(is_small(n, n, n/3))
         call dpstrf("L", n, correlation, n, pivots, rank, tolerance, work, info)
         call release_blas(is_small(n, n, n/3))
      end if

      allocate (root(n, rank), source=0.0_dp, stat=info)
      call check_allocation(info, "the square root of a covariance matrix", status)
      if (failed(status)) return
      do j = 1, rank
         root(pivots(j:), j) = correlation(j:, j)*deviation(pivots(j:))
      end do
      if (present(order)) order = pivots
   end subroutine covariance_root

   !> The root of a matrix from outside, which is refused unless the root gives it back.
   subroutine checked_root(covariance, precision, root, status)
      real(dp), intent(in) :: covariance(:, :), precision
      real(dp), allocatable, intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: misfit(:, :)
      real(dp) :: deviation(size(covariance, 1)), tolerance
      integer :: n, j

      n = size(covariance, 1)
      call covariance_root(covariance, root, status, precision=precision)
      if (failed(status) .or. size(root, 2) == n) return

      misfit = -covariance
      call add_square(misfit, root)
      deviation = [(sqrt(max(covariance(j, j), 0.0_dp)), j=1, n)]
      tolerance = misfit_tolerance(n, precision)
      do j = 1, n
         if (all(abs(misfit(j:, j)) <= tolerance*deviation(j:)*deviation(j))) cycle
         call fail(status, bad_input, indefinite)
         return
      end do
   end subroutine checked_root

end module pk_linalg_cholesky
