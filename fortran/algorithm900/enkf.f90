!> The ensemble Kalman filter of Algorithm 900.
module pk_classic_enkf
   use initialize, only: dimspacestate, first, numbersamples
   use observations, only: obsvalue
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: bottom, comm, find_rows, get_model_error, get_observation_error, &
                               make_whole, observe, step, top
   use precision, only: pre
   use pykalman900, only: pk_draw, pk_enkf_correct, pk_enkf_predict, pk_square_root
   use random, only: idum, random_covarianceestimator1d, random_meanestimator1d
   implicit none
   private
   public :: enkf_predictor, enkf_corrector

contains

   !> Advances the samples from step `l` to `l + 1`. While `first` is true, it draws them first.
   subroutine enkf_predictor(l, state, covariance, samples)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)
      real(pre), intent(inout) :: samples(dimspacestate, numbersamples)

      real(pre), allocatable :: error(:, :)

      if (first) then
         call pk_square_root(covariance, status, message)
         if (status == 0) call pk_draw(state, samples, idum, status, message, root=covariance)
         call stop_on_failure("enkf_predictor")
         first = .false.
      end if
      call find_rows()
      call get_model_error(l, .false., error)
      call pk_square_root(error, status, message)
      call stop_on_failure("enkf_predictor, modelerror")
      call pk_enkf_predict(step, l, samples(top:bottom, :), idum, status, message, &
                           noise=error(top:bottom, :), comm=comm)
      call stop_on_failure("enkf_predictor")
      call make_whole(samples, numbersamples)
      call random_meanestimator1d(dimspacestate, numbersamples, samples, state)
      call random_covarianceestimator1d(dimspacestate, numbersamples, samples, state, covariance)
   end subroutine enkf_predictor

   !> Assimilates the observations of step `l + 1`.
   subroutine enkf_corrector(l, state, covariance, samples)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)
      real(pre), intent(inout) :: samples(dimspacestate, numbersamples)

      real(pre), allocatable :: error(:, :)

      call find_rows()
      call get_observation_error(l + 1, .false., error)
      call pk_enkf_correct(observe, l + 1, samples(top:bottom, :), idum, obsvalue, status, &
                           message, matrix=error, comm=comm)
      call stop_on_failure("enkf_corrector")
      call make_whole(samples, numbersamples)
      call random_meanestimator1d(dimspacestate, numbersamples, samples, state)
      call random_covarianceestimator1d(dimspacestate, numbersamples, samples, state, covariance)
   end subroutine enkf_corrector

end module pk_classic_enkf

!> As in the original, it passes on the modules that the filter uses.
! allow(use-all)
module enkf
   use precision
   use initialize
   use model
   use observations
   use pk_classic_parallel
   use random
   use pk_classic_enkf, only: enkf_corrector, enkf_predictor
   implicit none
   public
   public :: enkf_predictor, enkf_corrector
end module enkf
