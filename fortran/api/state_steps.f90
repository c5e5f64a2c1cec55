!> The steps of the EKF and the RRSQRTKF with their arguments checked, for any language's hooks.
module pk_api_state_steps
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use pk_analysis_whitening, only: observation_set
   use pk_api_arguments, only: check_modes, finish, require, require_same, take_noise, &
                               take_observations, take_weights
   use pk_api_covariance, only: return_covariance, take_covariance
   use pk_filters_ekf, only: ekf_correct, ekf_predict
   use pk_filters_rrsqrtkf, only: rrsqrtkf_correct, rrsqrtkf_predict, rrsqrtkf_reduce
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: checked_ekf_predict, checked_ekf_correct
   public :: checked_rrsqrtkf_predict, checked_rrsqrtkf_correct

   character(len=*), parameter :: bad_state = "state has NaN or infinity"

contains

   subroutine checked_ekf_predict(model, l, state, covariance, status, message, variances, noise, &
                                  comm)
      class(hook_type), intent(in) :: model
      integer, intent(in) :: l
      real(wp), contiguous, intent(inout) :: state(:), covariance(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      real(dp), allocatable :: diagonal(:)
      real(wp), allocatable :: factor(:, :)
      real(dp), allocatable :: full(:, :)
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      call require(all(ieee_is_finite(state)), bad_state, outcome)
      call take_noise(size(state), variances, noise, diagonal, factor, outcome)
      call require_same(team, [size(factor, 2)], "the columns of noise", outcome)
      call take_covariance(team, size(state), covariance, full, outcome)
      if (.not. failed(outcome)) then
         call ekf_predict(team, model, l, state, full, diagonal, factor, outcome)
      end if
      if (.not. failed(outcome)) call return_covariance(team, full, covariance)
      call finish(outcome, status, message, team=team)
   end subroutine checked_ekf_predict

   subroutine checked_ekf_correct(operator, l, state, covariance, y, status, message, variances, &
                                  matrix, comm)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: l
      real(wp), contiguous, intent(inout) :: state(:), covariance(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      type(observation_set) :: set
      real(dp), allocatable :: full(:, :)
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      call require(all(ieee_is_finite(state)), bad_state, outcome)
      call take_observations(team, y, set, outcome, variances, matrix)
      call take_covariance(team, size(state), covariance, full, outcome)
      if (any(operator%given) .and. .not. failed(outcome)) then
         call ekf_correct(operator, l, state, full, set, outcome)
         if (.not. failed(outcome)) call return_covariance(team, full, covariance)
      end if
      call finish(outcome, status, message, y, team)
   end subroutine checked_ekf_correct

   subroutine checked_rrsqrtkf_predict(model, l, state, root, columns, modes, status, message, &
                                       variances, noise, weights, kept, comm)
      class(hook_type), intent(in) :: model
      integer, intent(in) :: l, modes
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      real(dp), allocatable :: diagonal(:)
      real(wp), allocatable :: factor(:, :)
      real(wp), allocatable :: scales(:)
      real(dp) :: share
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      share = 1
      call require(all(ieee_is_finite(state)), bad_state, outcome)
      call check_modes(team, size(state), root, columns, modes, outcome)
      call take_noise(size(state), variances, noise, diagonal, factor, outcome)
      call take_weights(size(state), weights, scales, outcome)
      call require_same(team, [size(factor, 2)], "the columns of noise", outcome)
      if (.not. failed(outcome)) then
         call rrsqrtkf_predict(team, model, l, state, root, columns, modes, scales, diagonal, &
                               factor, share, outcome)
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, team=team)
   end subroutine checked_rrsqrtkf_predict

   subroutine checked_rrsqrtkf_correct(operator, l, state, root, columns, modes, y, status, &
                                       message, variances, matrix, weights, kept, comm)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: l, modes
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)
      integer, intent(inout) :: columns
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      type(observation_set) :: set
      real(wp), allocatable :: scales(:)
      real(dp) :: share
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      share = 1
      call require(all(ieee_is_finite(state)), bad_state, outcome)
      call check_modes(team, size(state), root, columns, modes, outcome)
      call take_weights(size(state), weights, scales, outcome)
      call take_observations(team, y, set, outcome, variances, matrix)
      if (.not. failed(outcome)) then
         if (any(operator%given)) then
            call rrsqrtkf_correct(operator, l, state, root, columns, modes, scales, set, share, &
                                  outcome)
         else
            call rrsqrtkf_reduce(team, root, columns, modes, scales, share, outcome)
         end if
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, y, team)
   end subroutine checked_rrsqrtkf_correct

end module pk_api_state_steps
