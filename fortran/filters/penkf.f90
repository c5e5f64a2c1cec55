!> The rainfall filter of Sanchez et al. (2015), with groups of gauges in threads of their own.
!>
!> A day's rain is the increment of  dx = mu dt + sigma dW.  The rate mu is the climate's times a
!> wetness, which relaxes to 1. The members are a first-order Hermite expansion of both, in germs
!> that are exactly orthonormal over the members, so their moments have no sampling error.
module pk_filters_penkf
   use pk_analysis_ensemble, only: apply_weights, ensemble_weights
   use pk_analysis_methods, only: etkf_method
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_linalg_blas, only: hold_blas, release_blas
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: model_noise, standard_normals, stream_type
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_linalg_tall_update, only: always
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: filter_gauges

   type, public :: rain_type
      integer :: members
      integer(i8) :: seed
      real(dp) :: ar1  !< AR(1) coefficient over one day
      real(dp) :: wetness, error  !< a standard deviation; a reading's variance
      real(dp), allocatable :: mixing(:, :, :)  !< roots of the correlations of wetness and of rain
   end type rain_type

contains

   !> A group has as many gauges as `mixing` has rows. NaN in `rain` is a gap.
   subroutine filter_gauges(setup, rain, climate, sigma, estimates, status)
      type(rain_type), intent(in) :: setup
      real(dp), intent(in) :: rain(:, :), climate(:, :), sigma(:, :)  !< (days, gauges)
      real(dp), intent(inout) :: estimates(:, :, :)  !< mean and variance, before and then after
      type(status_type), intent(inout) :: status

      type(status_type) :: outcome(size(rain, 2))
      integer :: first, last

      call hold_blas(always)
      !$omp parallel do private(last) schedule(dynamic)
      do first = 1, size(rain, 2), size(setup%mixing, 1)
         last = first + size(setup%mixing, 1) - 1
         call filter_group(setup, first, rain(:, first:last), climate(:, first:last), &
                           sigma(:, first:last), estimates(:, first:last, :), outcome(first))
      end do
      call release_blas(always)
      status = outcome(maxloc(outcome%code, dim=1))
   end subroutine filter_gauges

   subroutine filter_group(setup, first, rain, climate, sigma, estimates, status)
      type(rain_type), intent(in) :: setup
      integer, intent(in) :: first
      real(dp), intent(in) :: rain(:, :), climate(:, :), sigma(:, :)
      real(dp), intent(inout) :: estimates(:, :, :)
      type(status_type), intent(inout) :: status

      type(observation_set) :: set
      real(wp), allocatable :: members(:, :)  ! the wetness of each gauge, then its rain
      real(dp), allocatable :: germs(:, :), left(:, :), right(:, :)
      real(wp) :: mean(2*size(rain, 2)), variance(2*size(rain, 2))
      real(dp) :: keep, no_noise(0, 0)
      integer, allocatable :: seen(:)
      integer :: s, m, day, i

      s = size(rain, 2)
      m = setup%members
      allocate (members(2*s, m), source=1.0_wp)
      allocate (germs(m, 0:3*s))
      do day = 1, size(rain, 1)
         call fresh_germs(stream_type(setup%seed, day, model_noise), first, members(:s, :), germs)
         keep = merge(setup%ar1, 0.0_dp, day > 1)
         do i = 1, s
            members(i, :) = real(1 + keep*(members(i, :) - 1) + setup%wetness*sqrt(1 - keep**2) &
                                 *matmul(germs(:, s + 1:2*s), setup%mixing(:, i, 1)), wp)
            members(s + i, :) = real(climate(day, i)*members(i, :) + sigma(day, i) &
                                     *matmul(germs(:, 2*s + 1:), setup%mixing(:, i, 2)), wp)
         end do
         call member_moments(members, mean, variance)
         estimates(day, :, 1) = mean(s + 1:)
         estimates(day, :, 2) = variance(s + 1:)

         seen = pack([(i, i=1, s)], rain(day, :) >= 0)
         if (size(seen) > 0) then
            call prepare_observations(team_type(), rain(day, seen), &
                                      spread([setup%error], 1, size(seen)), set, status)
            call ensemble_weights(real(members(s + seen, :), dp), set, etkf_method, &
                                  1.0_dp, no_noise, left, right, status)
            if (failed(status)) return
            call apply_weights(members, 1.0_dp, left, right)
            call member_moments(members, mean, variance)
         end if
         estimates(day, :, 3) = mean(s + 1:)
         estimates(day, :, 4) = variance(s + 1:)
      end do
   end subroutine filter_group

   !> After a constant and the wetness, two germs a gauge: orthogonal to those and to each other.
   pure subroutine fresh_germs(stream, first, wetness, germs)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: first
      real(wp), intent(in) :: wetness(:, :)
      real(dp), contiguous, intent(out) :: germs(:, 0:)

      real(dp) :: before, length
      integer :: s, m, j, k

      s = size(wetness, 1)
      m = size(germs, 1)
      germs(:, 0) = 1
      germs(:, 1:s) = transpose(wetness)
      do j = 0, 3*s
         if (j > s) call standard_normals(stream, 2*first + j - s, 1, germs(:, j))
         before = sum(germs(:, j)**2)
         do k = 0, j - 1
            germs(:, j) = germs(:, j) - dot_product(germs(:, k), germs(:, j))/(m - 1)*germs(:, k)
         end do
         length = sum(germs(:, j)**2)
         germs(:, j) = germs(:, j)*merge(sqrt((m - 1)/length), 0.0_dp, length > 1.0e-20_dp*before)
      end do
   end subroutine fresh_germs

end module pk_filters_penkf
