!> The reduced rank square root Kalman filter of Algorithm 900.
!> The predictor also writes the reduced forecast factor to `sqrtcov`, so a step without a
!> corrector keeps its error growth.
module pk_classic_rrsqrtkf
   use initialize, only: dimspacestate, modesanalysis
   use model, only: modesmodel
   use observations, only: obsvalue
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: bottom, comm, find_rows, get_model_error, get_observation_error, &
                               leading_modes, make_whole, observe, observe_tangent, step, &
                               step_tangent, top
   use precision, only: pre
   use pykalman900, only: pk_rrsqrtkf_correct, pk_rrsqrtkf_predict
   implicit none
   private
   public :: rrsqrtkf_predictor, rrsqrtkf_corrector

contains

   !> Advances the state from step `l` to `l + 1`, and gives the forecast's modes in `sqrtcovfor`.
   subroutine rrsqrtkf_predictor(l, state, sqrtcov, sqrtcovfor)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)
      real(pre), intent(inout) :: sqrtcovfor(dimspacestate, modesanalysis + modesmodel)

      real(pre), allocatable :: error(:, :), root(:, :)
      integer :: columns

      call find_rows()
      call get_model_error(l, .true., error)
      columns = modesanalysis
      sqrtcovfor(:, :columns) = sqrtcov
      call pk_rrsqrtkf_predict(step, l, state(top:bottom), sqrtcovfor(top:bottom, :), columns, &
                               modesanalysis, status, message, noise=error(top:bottom, :), &
                               tangent=step_tangent, comm=comm)
      call stop_on_failure("rrsqrtkf_predictor")
      sqrtcovfor(:, columns + 1:) = 0
      call make_whole(state, 1)
      call make_whole(sqrtcovfor, columns)
      root = sqrtcovfor(top:bottom, :)
      call leading_modes(root, columns, sqrtcov)
   end subroutine rrsqrtkf_predictor

   !> Assimilates the observations of step `l + 1`, and gives the leading modes in `sqrtcov`.
   subroutine rrsqrtkf_corrector(l, state, sqrtcov, sqrtcovfor)
      integer, intent(in) :: l
      real(pre), intent(inout) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)
      real(pre), intent(inout) :: sqrtcovfor(dimspacestate, modesanalysis + modesmodel)

      real(pre), allocatable :: error(:, :), root(:, :)
      integer :: columns

      call find_rows()
      call get_observation_error(l + 1, .true., error)
      root = sqrtcovfor(top:bottom, :)
      columns = size(root, 2)
      call pk_rrsqrtkf_correct(observe, l + 1, state(top:bottom), root, columns, modesanalysis, &
                               obsvalue, status, message, matrix=error, tangent=observe_tangent, &
                               comm=comm)
      call stop_on_failure("rrsqrtkf_corrector")
      call make_whole(state, 1)
      call leading_modes(root, columns, sqrtcov)
   end subroutine rrsqrtkf_corrector

end module pk_classic_rrsqrtkf

!> As in the original, it passes on the modules that the filter uses.
! allow(use-all)
module rrsqrtkf
   use precision
   use initialize
   use model
   use observations
   use pk_classic_parallel
   use pk_classic_rrsqrtkf, only: rrsqrtkf_corrector, rrsqrtkf_predictor
   implicit none
   public
   public :: rrsqrtkf_predictor, rrsqrtkf_corrector
end module rrsqrtkf
