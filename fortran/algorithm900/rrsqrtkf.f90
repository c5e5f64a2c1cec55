!> The reduced rank square root Kalman filter of Algorithm 900.
!> The predictor also writes the reduced forecast factor to `sqrtcov`, so a step without a
!> corrector keeps its error growth.
module rrsqrtkf
   use initialize, only: dimspacestate, modesanalysis
   use model, only: modesmodel
   use observations, only: obsvalue
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: get_model_error, get_observation_error, observe, observe_tangent, &
                               step, step_tangent
   use precision, only: pre
   use pykalman900, only: pk_reduce, pk_rrsqrtkf_correct, pk_rrsqrtkf_predict
   implicit none
   private
   public :: rrsqrtkf_predictor, rrsqrtkf_corrector

contains

   subroutine rrsqrtkf_predictor(l, state, sqrtcov, sqrtcovfor)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)
      real(pre), intent(inout) :: sqrtcovfor(dimspacestate, modesanalysis + modesmodel)

      real(pre), allocatable :: error(:, :), root(:, :)
      integer :: columns

      call get_model_error(l, .true., error)
      columns = modesanalysis
      sqrtcovfor(:, :columns) = sqrtcov
      call pk_rrsqrtkf_predict(step, l, state, sqrtcovfor, columns, modesanalysis, status, &
                               message, noise=error, tangent=step_tangent)
      call stop_on_failure("rrsqrtkf_predictor")
      sqrtcovfor(:, columns + 1:) = 0
      root = sqrtcovfor
      call pk_reduce(root, columns, modesanalysis, status, message)
      call stop_on_failure("rrsqrtkf_predictor")
      sqrtcov(:, :columns) = root(:, :columns)
      sqrtcov(:, columns + 1:) = 0
   end subroutine rrsqrtkf_predictor

   subroutine rrsqrtkf_corrector(l, state, sqrtcov, sqrtcovfor)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)
      real(pre), intent(inout) :: sqrtcovfor(dimspacestate, modesanalysis + modesmodel)

      real(pre), allocatable :: error(:, :), root(:, :)
      integer :: columns

      call get_observation_error(l + 1, .true., error)
      root = sqrtcovfor
      columns = size(root, 2)
      call pk_rrsqrtkf_correct(observe, l + 1, state, root, columns, modesanalysis, obsvalue, &
                               status, message, matrix=error, tangent=observe_tangent)
      call stop_on_failure("rrsqrtkf_corrector")
      sqrtcov(:, :columns) = root(:, :columns)
      sqrtcov(:, columns + 1:) = 0
   end subroutine rrsqrtkf_corrector

end module rrsqrtkf
