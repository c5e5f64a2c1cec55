!> The reduced rank square root ensemble Kalman filter of Algorithm 900.
module pk_classic_rrsqrtenkf
   use initialize, only: dimspacestate, first, modesanalysis, numbersamples
   use observations, only: obsvalue
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: bottom, comm, find_rows, get_model_error, get_observation_error, &
                               leading_modes, make_whole, observe, step, top
   use precision, only: pre
   use pykalman900, only: pk_draw, pk_rrsqrtenkf_correct, pk_rrsqrtenkf_predict
   use random, only: idum, random_meanestimator1d, random_sqrtcovestimator1d
   implicit none
   private
   public :: rrsqrtenkf_predictor, rrsqrtenkf_corrector

contains

   !> Advances the samples from step `l` to `l + 1`. While `first` is true, it draws them first.
   subroutine rrsqrtenkf_predictor(l, state, sqrtcov, samples, sqrtcovaux)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)
      real(pre), intent(inout) :: samples(dimspacestate, numbersamples)
      real(pre), intent(inout) :: sqrtcovaux(dimspacestate, numbersamples)

      real(pre), allocatable :: error(:, :)

      if (first) then
         call pk_draw(state, samples, idum, status, message, root=sqrtcov)
         call stop_on_failure("rrsqrtenkf_predictor")
         first = .false.
      end if
      call find_rows()
      call get_model_error(l, .true., error)
      call pk_rrsqrtenkf_predict(step, l, samples(top:bottom, :), modesanalysis, idum, status, &
                                 message, noise=error(top:bottom, :), comm=comm)
      call stop_on_failure("rrsqrtenkf_predictor")
      call estimate(samples, state, sqrtcov, sqrtcovaux)
   end subroutine rrsqrtenkf_predictor

   !> Assimilates the observations of step `l + 1`, and gives the leading modes in `sqrtcov`.
   subroutine rrsqrtenkf_corrector(l, state, sqrtcov, samples, sqrtcovaux)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)
      real(pre), intent(inout) :: samples(dimspacestate, numbersamples)
      real(pre), intent(inout) :: sqrtcovaux(dimspacestate, numbersamples)

      real(pre), allocatable :: error(:, :)

      call find_rows()
      call get_observation_error(l + 1, .true., error)
      call pk_rrsqrtenkf_correct(observe, l + 1, samples(top:bottom, :), modesanalysis, idum, &
                                 obsvalue, status, message, matrix=error, comm=comm)
      call stop_on_failure("rrsqrtenkf_corrector")
      call estimate(samples, state, sqrtcov, sqrtcovaux)
   end subroutine rrsqrtenkf_corrector

   !> The samples' mean, their whole square root in `sqrtcovaux`, and its leading modes.
   subroutine estimate(samples, state, sqrtcov, sqrtcovaux)
      real(pre), contiguous, intent(inout) :: samples(:, :)
      real(pre), contiguous, intent(out) :: state(:), sqrtcov(:, :), sqrtcovaux(:, :)

      real(pre), allocatable :: root(:, :)
      integer :: columns

      call make_whole(samples, numbersamples)
      call random_meanestimator1d(dimspacestate, numbersamples, samples, state)
      call random_sqrtcovestimator1d(dimspacestate, numbersamples, samples, state, sqrtcovaux)
      allocate (root, source=sqrtcovaux(top:bottom, :))
      columns = numbersamples
      call leading_modes(root, columns, sqrtcov)
   end subroutine estimate

end module pk_classic_rrsqrtenkf

!> As in the original, it passes on the modules that the filter uses.
! allow(use-all)
module rrsqrtenkf
   use precision
   use initialize
   use model
   use observations
   use pk_classic_parallel
   use random
   use pk_classic_rrsqrtenkf, only: rrsqrtenkf_corrector, rrsqrtenkf_predictor
   implicit none
   public
   public :: rrsqrtenkf_predictor, rrsqrtenkf_corrector
end module rrsqrtenkf
