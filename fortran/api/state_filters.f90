!> The EKF and the RRSQRTKF for Fortran programs. pykalman900.f90 describes the arguments.
module pk_api_state_filters
   use pk_api_arguments, only: check_modes, finish, model_hook, operator_hook, take_weights
   use pk_api_procedures, only: pk_observe, pk_observe_tangent, pk_step, pk_step_tangent
   use pk_api_state_steps, only: checked_ekf_correct, checked_ekf_predict, &
                                 checked_rrsqrtkf_correct, checked_rrsqrtkf_predict
   use pk_filters_rrsqrtkf, only: rrsqrtkf_reduce
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_ekf_predict, pk_ekf_correct, pk_rrsqrtkf_predict, pk_rrsqrtkf_correct, pk_reduce

contains

   !> Advances the EKF's state and its covariance by one step.
   subroutine pk_ekf_predict(step, l, state, covariance, status, message, variances, noise, &
                             tangent, thread_safe, comm, split)
      procedure(pk_step) :: step
      integer, intent(in) :: l
      real(wp), contiguous, intent(inout) :: state(:), covariance(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      procedure(pk_step_tangent), optional :: tangent
      logical, intent(in), optional :: thread_safe
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call checked_ekf_predict(model_hook(step, tangent, thread_safe, split), l, state, &
                               covariance, status, message, variances, noise, comm)
   end subroutine pk_ekf_predict

   !> Assimilates `y` into the EKF's state and its covariance.
   subroutine pk_ekf_correct(observe, l, state, covariance, y, status, message, variances, &
                             matrix, tangent, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l
      real(wp), contiguous, intent(inout) :: state(:), covariance(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      procedure(pk_observe_tangent), optional :: tangent
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call checked_ekf_correct(operator_hook(observe, y, tangent, split), l, state, covariance, y, &
                               status, message, variances, matrix, comm)
   end subroutine pk_ekf_correct

   !> Advances the RRSQRTKF's state and modes by one step, and adds the model's error.
   subroutine pk_rrsqrtkf_predict(step, l, state, root, columns, modes, status, message, &
                                  variances, noise, tangent, thread_safe, weights, kept, comm, &
                                  split)
      procedure(pk_step) :: step
      integer, intent(in) :: l, modes
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      procedure(pk_step_tangent), optional :: tangent
      logical, intent(in), optional :: thread_safe
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call checked_rrsqrtkf_predict(model_hook(step, tangent, thread_safe, split), l, state, root, &
                                    columns, modes, status, message, variances, noise, weights, &
                                    kept, comm)
   end subroutine pk_rrsqrtkf_predict

   !> Assimilates `y` into the RRSQRTKF's state and modes, and keeps the leading `modes`.
   subroutine pk_rrsqrtkf_correct(observe, l, state, root, columns, modes, y, status, message, &
                                  variances, matrix, tangent, weights, kept, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, modes
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      procedure(pk_observe_tangent), optional :: tangent
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call checked_rrsqrtkf_correct(operator_hook(observe, y, tangent, split), l, state, root, &
                                    columns, modes, y, status, message, variances, matrix, &
                                    weights, kept, comm)
   end subroutine pk_rrsqrtkf_correct

   !> Cuts the first `columns` columns of a square root to its leading `modes`.
   subroutine pk_reduce(root, columns, modes, status, message, weights, kept, comm)
      real(wp), contiguous, intent(inout) :: root(:, :)
      integer, intent(inout) :: columns
      integer, intent(in) :: modes
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      real(wp), allocatable :: scales(:)
      real(dp) :: share
      class(team_type), allocatable :: team

      call form_team(size(root, 1), team, outcome, comm)
      share = 1
      call check_modes(team, size(root, 1), root, columns, modes, outcome)
      call take_weights(size(root, 1), weights, scales, outcome)
      call team%agree(outcome)
      if (.not. failed(outcome)) then
         call rrsqrtkf_reduce(team, root, columns, modes, scales, share, outcome)
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, team=team)
   end subroutine pk_reduce

end module pk_api_state_filters
