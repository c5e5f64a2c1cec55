!> The extended Kalman filter of Algorithm 900.
module pk_classic_ekf
   use initialize, only: dimspacestate
   use observations, only: obsvalue
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: bottom, comm, find_rows, get_model_error, get_observation_error, &
                               make_whole, observe, observe_tangent, step, step_tangent, top
   use precision, only: pre
   use pykalman900, only: pk_ekf_correct, pk_ekf_predict, pk_square_root
   implicit none
   private
   public :: ekf_predictor, ekf_corrector

contains

   !> Advances the state and its covariance from step `l` to `l + 1`.
   subroutine ekf_predictor(l, state, covariance)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)

      real(pre), allocatable :: error(:, :)

      call find_rows()
      call get_model_error(l, .false., error)
      call pk_square_root(error, status, message)
      call stop_on_failure("ekf_predictor, modelerror")
      call pk_ekf_predict(step, l, state(top:bottom), covariance(top:bottom, :), status, message, &
                          noise=error(top:bottom, :), tangent=step_tangent, comm=comm)
      call stop_on_failure("ekf_predictor")
      call make_whole(state, 1)
      call make_whole(covariance, dimspacestate)
   end subroutine ekf_predictor

   !> Assimilates the observations of step `l + 1`.
   subroutine ekf_corrector(l, state, covariance)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)

      real(pre), allocatable :: error(:, :)

      call find_rows()
      call get_observation_error(l + 1, .false., error)
      call pk_ekf_correct(observe, l + 1, state(top:bottom), covariance(top:bottom, :), obsvalue, &
                          status, message, matrix=error, tangent=observe_tangent, comm=comm)
      call stop_on_failure("ekf_corrector")
      call make_whole(state, 1)
      call make_whole(covariance, dimspacestate)
   end subroutine ekf_corrector

end module pk_classic_ekf

!> As in the original, it passes on the modules that the filter uses.
! allow(use-all)
module ekf
   use precision
   use initialize
   use model
   use observations
   use pk_classic_parallel
   use pk_classic_ekf, only: ekf_corrector, ekf_predictor
   implicit none
   public
   public :: ekf_predictor, ekf_corrector
end module ekf
