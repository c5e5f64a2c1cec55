!> Random numbers and sample statistics. Setting `idum` to a new value starts a new sequence.
module random
   use pk_classic_failure, only: message, status, stop_on_failure
   use precision, only: high, low, pch, pin, plo, pre
   use pykalman900, only: pk_normals, pk_square_root
   implicit none
   private
   public :: high, low, pch, pin, plo, pre
   public :: random_parametersup, random_uniform0d, random_normalstd0d, random_normal0d
   public :: random_normal1dmatrix, random_normal1dsqrtmatrix, random_meanestimator1d
   public :: random_covarianceestimator1d, random_sqrtcovestimator1d

   integer, public :: idum = -1
   integer :: seed_in_use = -1, draws = 0

contains

   !> Goes back to the start of the sequence of `idum`.
   subroutine random_parametersup()
      seed_in_use = idum
      draws = 0
   end subroutine random_parametersup

   subroutine next_normals(values)
      real(pre), intent(out) :: values(:)

      if (idum /= seed_in_use) call random_parametersup()
      call pk_normals(idum, draws, values)
      draws = merge(0, draws + 1, draws == huge(draws) - 1)
   end subroutine next_normals

   !> Returns a standard normal number.
   real(pre) function random_normalstd0d()
      real(pre) :: value(1)

      call next_normals(value)
      random_normalstd0d = value(1)
   end function random_normalstd0d

   !> Returns a uniform number, strictly between 0 and 1.
   real(pre) function random_uniform0d()
      random_uniform0d = real(erfc(random_normalstd0d()/sqrt(2.0_high))/2, pre)
      random_uniform0d = min(random_uniform0d, 1 - epsilon(1.0_pre))
   end function random_uniform0d

   !> Returns a normal number with the mean `mu` and the standard deviation `sigma`.
   real(pre) function random_normal0d(mu, sigma)
      real(pre), intent(in) :: mu, sigma

      random_normal0d = mu + sigma*random_normalstd0d()
   end function random_normal0d

   !> Draws `count` normal vectors with this mean and covariance.
   subroutine random_normal1dmatrix(mean, covariance, n, count, samples)
      integer, intent(in) :: n, count
      real(pre), intent(in) :: mean(n), covariance(n, n)
      real(pre), intent(out) :: samples(n, count)

      real(pre), allocatable :: root(:, :)

      allocate (root, source=covariance)
      call pk_square_root(root, status, message)
      call stop_on_failure("random_normal1dmatrix")
      call random_normal1dsqrtmatrix(mean, root, n, n, count, samples)
   end subroutine random_normal1dmatrix

   !> Draws `count` normal vectors with this mean and square root of the covariance.
   subroutine random_normal1dsqrtmatrix(mean, sqrtcov, n, modes, count, samples)
      integer, intent(in) :: n, modes, count
      real(pre), intent(in) :: mean(n), sqrtcov(n, modes)
      real(pre), intent(out) :: samples(n, count)

      real(pre) :: mixture(modes)
      integer :: j

      do j = 1, count
         call next_normals(mixture)
         samples(:, j) = mean + matmul(sqrtcov, mixture)
      end do
   end subroutine random_normal1dsqrtmatrix

   !> Gives the samples' mean.
   pure subroutine random_meanestimator1d(n, count, samples, mean)
      integer, intent(in) :: n, count
      real(pre), intent(in) :: samples(n, count)
      real(pre), intent(out) :: mean(n)

      real(high) :: total(n)
      integer :: j

      total = 0
      do j = 1, count
         total = total + samples(:, j)
      end do
      mean = real(total/count, pre)
   end subroutine random_meanestimator1d

   !> Gives a square root of the samples' covariance.
   pure subroutine random_sqrtcovestimator1d(n, count, samples, mean, sqrtcov)
      integer, intent(in) :: n, count
      real(pre), intent(in) :: samples(n, count), mean(n)
      real(pre), intent(out) :: sqrtcov(n, count)

      integer :: j

      do j = 1, count
         sqrtcov(:, j) = (samples(:, j) - mean)/sqrt(real(count - 1, pre))
      end do
   end subroutine random_sqrtcovestimator1d

   !> Gives the samples' covariance.
   pure subroutine random_covarianceestimator1d(n, count, samples, mean, covariance)
      integer, intent(in) :: n, count
      real(pre), intent(in) :: samples(n, count), mean(n)
      real(pre), intent(out) :: covariance(n, n)

      real(pre), allocatable :: root(:, :)

      allocate (root(n, count))
      call random_sqrtcovestimator1d(n, count, samples, mean, root)
      covariance = matmul(root, transpose(root))
   end subroutine random_covarianceestimator1d

end module random
