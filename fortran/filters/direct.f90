!> The Kalman update by one Cholesky factor, for many observations of a moderate prior.
!>
!> The general gain never forms H P H^T + R, since a vague prior would round R away there. Where
!> the prior is known to be of the size of the errors, this route takes a tenth of the time.
module pk_filters_direct
   use pk_linalg_blas, only: dtrsm, hold_blas, release_blas
   use pk_linalg_dense, only: add_product, add_square, mirror_lower
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: fail, numerical_failure, status_type
   use pk_linalg_tall_update, only: always
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: direct_correct

contains

   !> With L L^T = H P H^T + R and A = P H^T L^-T:  x <- x + A L^-1 d,  P <- P - A A^T.
   !> A failure changes nothing.
   subroutine direct_correct(crossed, expected, innovation, state, covariance, status)
      real(dp), contiguous, intent(inout) :: crossed(:, :)     !< P H^T, (n, p); it is overwritten
      real(dp), intent(in) :: expected(:, :)                   !< H P H^T + R, (p, p)
      real(dp), intent(in) :: innovation(:)                    !< d, (p)
      real(dp), intent(inout) :: state(:)
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      type(status_type), intent(inout) :: status

      type(team_type) :: alone
      real(dp), allocatable :: factor(:, :), whitened(:, :)

      call alone%cholesky(expected, factor)
      if (.not. allocated(factor)) then
         call fail(status, numerical_failure, "the observations' errors are too small beside " &
                   //"those of the forecast. Raise them")
         return
      end if
      call solve_from_right(factor, crossed)
      whitened = reshape(innovation, [size(innovation), 1])
      call alone%solve_lower(factor, whitened)
      state = state + matmul(crossed, whitened(:, 1))
      call add_square(covariance, crossed, -1.0_dp)
      call mirror_lower(covariance)
   end subroutine direct_correct

   !> B <- B L^-T, by halves, so that nearly all the work is in large products.
   recursive subroutine solve_from_right(factor, b)
      real(dp), intent(in) :: factor(:, :)
      real(dp), contiguous, intent(inout) :: b(:, :)

      integer, parameter :: narrow = 64
      integer :: p, half

      p = size(factor, 1)
      if (p <= narrow) then
         call hold_blas(always)
         call dtrsm("R", "L", "T", "N", size(b, 1), p, 1.0_dp, factor, p, b, size(b, 1))
         call release_blas(always)
         return
      end if
      half = p/2
      call solve_from_right(factor(:half, :half), b(:, :half))
      call add_product(b(:, half + 1:), -1.0_dp, b(:, :half), factor(half + 1:, :half), "NT")
      call solve_from_right(factor(half + 1:, half + 1:), b(:, half + 1:))
   end subroutine solve_from_right

end module pk_filters_direct
