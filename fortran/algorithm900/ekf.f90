!> The extended Kalman filter of Algorithm 900.
module ekf
   use initialize, only: dimspacestate
   use observations, only: obsvalue
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: get_model_error, get_observation_error, observe, observe_tangent, &
                               step, step_tangent
   use precision, only: pre
   use pykalman900, only: pk_ekf_correct, pk_ekf_predict, pk_square_root
   implicit none
   private
   public :: ekf_predictor, ekf_corrector

contains

   subroutine ekf_predictor(l, state, covariance)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)

      real(pre), allocatable :: error(:, :)

      call get_model_error(l, .false., error)
      call pk_square_root(error, status, message)
      call stop_on_failure("ekf_predictor, modelerror")
      call pk_ekf_predict(step, l, state, covariance, status, message, noise=error, &
                          tangent=step_tangent)
      call stop_on_failure("ekf_predictor")
   end subroutine ekf_predictor

   subroutine ekf_corrector(l, state, covariance)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)

      real(pre), allocatable :: error(:, :)

      call get_observation_error(l + 1, .false., error)
      call pk_ekf_correct(observe, l + 1, state, covariance, obsvalue, status, message, &
                          matrix=error, tangent=observe_tangent)
      call stop_on_failure("ekf_corrector")
   end subroutine ekf_corrector

end module ekf
