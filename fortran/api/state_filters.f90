!> The EKF and the RRSQRTKF for Fortran programs. docs/fortran.md describes the arguments.
module pk_api_state_filters
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use pk_analysis_whitening, only: observation_set
   use pk_api_arguments, only: check_modes, finish, model_hook, require, require_same, &
                               take_noise, take_observations, take_weights
   use pk_api_covariance, only: return_covariance, take_covariance
   use pk_api_procedures, only: pk_observe, pk_observe_tangent, pk_step, pk_step_tangent, &
                                procedure_hook
   use pk_filters_ekf, only: ekf_correct, ekf_predict
   use pk_filters_rrsqrtkf, only: rrsqrtkf_correct, rrsqrtkf_predict, rrsqrtkf_reduce
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_ekf_predict, pk_ekf_correct, pk_rrsqrtkf_predict, pk_rrsqrtkf_correct, pk_reduce

   character(len=*), parameter :: bad_state = "state has NaN or infinity"

contains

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
         call ekf_predict(team, model_hook(step, tangent, thread_safe, split), l, state, full, &
                          diagonal, factor, outcome)
      end if
      if (.not. failed(outcome)) call return_covariance(team, full, covariance)
      call finish(outcome, status, message, team=team)
   end subroutine pk_ekf_predict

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

      type(status_type) :: outcome
      type(procedure_hook) :: hook
      type(observation_set) :: set
      real(dp), allocatable :: full(:, :)
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      call require(all(ieee_is_finite(state)), bad_state, outcome)
      call take_observations(team, observe, y, hook, set, outcome, variances, matrix, tangent, &
                             split)
      call take_covariance(team, size(state), covariance, full, outcome)
      if (any(hook%given) .and. .not. failed(outcome)) then
         call ekf_correct(hook, l, state, full, set, outcome)
         if (.not. failed(outcome)) call return_covariance(team, full, covariance)
      end if
      call finish(outcome, status, message, hook, team=team)
   end subroutine pk_ekf_correct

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
         call rrsqrtkf_predict(team, model_hook(step, tangent, thread_safe, split), l, state, &
                               root, columns, modes, scales, diagonal, factor, share, outcome)
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, team=team)
   end subroutine pk_rrsqrtkf_predict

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

      type(status_type) :: outcome
      type(procedure_hook) :: hook
      type(observation_set) :: set
      real(wp), allocatable :: scales(:)
      real(dp) :: share
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      share = 1
      call require(all(ieee_is_finite(state)), bad_state, outcome)
      call check_modes(team, size(state), root, columns, modes, outcome)
      call take_weights(size(state), weights, scales, outcome)
      call take_observations(team, observe, y, hook, set, outcome, variances, matrix, tangent, &
                             split)
      if (.not. failed(outcome)) then
         if (any(hook%given)) then
            call rrsqrtkf_correct(hook, l, state, root, columns, modes, scales, set, share, outcome)
         else
            call rrsqrtkf_reduce(team, root, columns, modes, scales, share, outcome)
         end if
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, hook, team=team)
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
