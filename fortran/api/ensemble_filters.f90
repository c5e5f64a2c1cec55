!> The ensemble filters for Fortran programs. docs/fortran.md describes the arguments.
!> The ENKF is the RRSQRTENKF with a mode for every member.
module pk_api_ensemble_filters
   use pk_analysis_whitening, only: observation_set
   use pk_api_arguments, only: check_members, finish, model_hook, require, require_same, &
                               take_noise, take_observations, take_weights
   use pk_api_procedures, only: pk_observe, pk_step, procedure_hook
   use pk_filters_rrsqrtenkf, only: rrsqrtenkf_correct, rrsqrtenkf_predict, rrsqrtenkf_reduce
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_enkf_predict, pk_enkf_correct, pk_rrsqrtenkf_predict, pk_rrsqrtenkf_correct

contains

   subroutine pk_enkf_predict(step, l, members, seed, status, message, variances, noise, &
                              thread_safe, comm, split)
      procedure(pk_step) :: step
      integer, intent(in) :: l, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      logical, intent(in), optional :: thread_safe
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call pk_rrsqrtenkf_predict(step, l, members, size(members, 2), seed, status, message, &
                                 variances, noise, thread_safe, comm=comm, split=split)
   end subroutine pk_enkf_predict

   subroutine pk_enkf_correct(observe, l, members, seed, y, status, message, variances, matrix, &
                              comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call pk_rrsqrtenkf_correct(observe, l, members, size(members, 2), seed, y, status, message, &
                                 variances, matrix, comm=comm, split=split)
   end subroutine pk_enkf_correct

   !> After step 0 it first reduces, in case the last step had no corrector.
   subroutine pk_rrsqrtenkf_predict(step, l, members, modes, seed, status, message, variances, &
                                    noise, thread_safe, weights, kept, comm, split)
      procedure(pk_step) :: step
      integer, intent(in) :: l, modes, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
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

      call form_team(size(members, 1), team, outcome, comm)
      share = 1
      call check_members(team%total, members, outcome)
      call require(modes > 0, "modes must be at least 1", outcome)
      call take_noise(size(members, 1), variances, noise, diagonal, factor, outcome)
      call take_weights(size(members, 1), weights, scales, outcome)
      call require_same(team, [size(members, 2), modes, seed, l, size(factor, 2)], &
                        "m, modes, seed, l and the columns of noise", outcome)
      if (.not. failed(outcome)) then
         call rrsqrtenkf_predict(team, model_hook(step, thread_safe=thread_safe, split=split), l, &
                                 members, merge(modes, size(members, 2), l > 0), scales, diagonal, &
                                 factor, int(seed, i8), share, outcome)
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, team=team)
   end subroutine pk_rrsqrtenkf_predict

   subroutine pk_rrsqrtenkf_correct(observe, l, members, modes, seed, y, status, message, &
                                    variances, matrix, weights, kept, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, modes, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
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

      call form_team(size(members, 1), team, outcome, comm)
      share = 1
      call check_members(team%total, members, outcome)
      call require(modes > 0, "modes must be at least 1", outcome)
      call take_weights(size(members, 1), weights, scales, outcome)
      call require_same(team, [size(members, 2), modes, seed, l], "m, modes, seed and l", outcome)
      call take_observations(team, observe, y, hook, set, outcome, variances, matrix, split=split)
      if (.not. failed(outcome)) then
         if (any(hook%given)) then
            call rrsqrtenkf_correct(hook, l, members, modes, scales, set, int(seed, i8), share, &
                                    outcome)
         else
            call rrsqrtenkf_reduce(team, members, modes, scales, share, outcome)
         end if
      end if
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, hook, team=team)
   end subroutine pk_rrsqrtenkf_correct

end module pk_api_ensemble_filters
