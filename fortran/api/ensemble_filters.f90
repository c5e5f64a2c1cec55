!> The ensemble filters for Fortran programs. docs/fortran.md describes the arguments.
!> The ENKF is the RRSQRTENKF with a mode for every member.
module pk_api_ensemble_filters
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_places, only: group_places, places_type
   use pk_analysis_scheme, only: make_scheme, scheme_type
   use pk_analysis_whitening, only: observation_set
   use pk_api_arguments, only: check_members, finish, model_hook, require, require_same, &
                               take_noise, take_observations, take_weights
   use pk_api_procedures, only: pk_observe, pk_step, procedure_hook
   use pk_api_schemes, only: check_method, take_inflation, take_localization
   use pk_filters_enkf, only: enkf_correct
   use pk_filters_rrsqrtenkf, only: rrsqrtenkf_predict, rrsqrtenkf_reduce
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_enkf_predict, pk_enkf_correct, pk_rrsqrtenkf_predict, pk_rrsqrtenkf_correct
   public :: pk_ensemble_correct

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
      type(scheme_type) :: scheme
      real(dp) :: history(0, 2), share

      scheme%modes = modes
      scheme%seed = seed
      call require(modes > 0, "modes must be at least 1", outcome)
      call take_weights(size(members, 1), weights, scheme%weights, outcome)
      call correct(observe, l, members, scheme, y, history, share, outcome, status, message, &
                   variances, matrix, comm, split)
      if (present(kept)) kept = real(share, wp)
   end subroutine pk_rrsqrtenkf_correct

   !> Any ensemble method, with inflation, rotation and localization. Predict as for the ENKF.
   subroutine pk_ensemble_correct(observe, l, members, method, seed, y, status, message, &
                                  variances, matrix, inflation, relaxation, adaptation, history, &
                                  rotate, positions, observation_positions, radius, &
                                  vertical_radius, period, great_circle, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, method, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      real(wp), intent(in), optional :: inflation, relaxation, adaptation
      real(wp), intent(inout), optional :: history(:, :)
      real(wp), intent(in), optional :: positions(:, :), observation_positions(:, :), period(:)
      real(wp), intent(in), optional :: radius, vertical_radius
      logical, intent(in), optional :: rotate, great_circle, split
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      type(scheme_type) :: scheme
      type(analysis_options_type) :: options
      real(dp), allocatable :: carried(:, :), places(:, :), sites(:, :), periods(:)
      real(dp), allocatable, target :: points(:, :)
      integer, allocatable, target :: rows(:), starts(:)
      real(dp) :: share

      options%method = method
      if (present(rotate)) options%rotate = merge(1, 0, rotate)
      call check_method(method, outcome)
      call take_inflation(size(members, 1), options, carried, outcome, inflation, relaxation, &
                          adaptation, history)
      call take_localization(size(members, 1), y, options, places, sites, periods, outcome, &
                             positions, observation_positions, radius, vertical_radius, period, &
                             great_circle)
      call group_places(options, size(periods), places, points, rows, starts)
      call make_scheme(options, int(seed, i8), places_type(points, rows, starts), sites, periods, &
                       scheme)
      call correct(observe, l, members, scheme, y, carried, share, outcome, status, message, &
                   variances, matrix, comm, split)
      if (present(history) .and. status == 0) history = real(carried, wp)
   end subroutine pk_ensemble_correct

   subroutine correct(observe, l, members, scheme, y, history, share, outcome, status, message, &
                      variances, matrix, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l
      real(wp), contiguous, intent(inout) :: members(:, :)
      type(scheme_type), intent(in) :: scheme
      real(wp), intent(in) :: y(:)
      real(dp), intent(inout) :: history(:, :)
      real(dp), intent(out) :: share
      type(status_type), intent(inout) :: outcome
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      type(procedure_hook) :: hook
      type(observation_set) :: set
      real(wp) :: past(size(members, 1), size(members, 2), 0)
      class(team_type), allocatable :: team

      call form_team(size(members, 1), team, outcome, comm)
      share = 1
      call check_members(team%total, members, outcome)
      call require_same(team, [size(members, 2), scheme%modes, int(scheme%seed), l, &
                               scheme%options%method, &
                               merge(1, 0, allocated(scheme%localization))], &
                        "m, modes, seed, l and the method", outcome)
      call take_observations(team, observe, y, hook, set, outcome, variances, matrix, split=split, &
                             keep_matrix=allocated(scheme%localization))
      if (.not. failed(outcome)) then
         if (any(hook%given)) then
            call enkf_correct(hook, l, members, set, scheme, past, history, share, outcome)
         else
            call rrsqrtenkf_reduce(team, members, scheme%modes, scheme%weights, share, outcome)
         end if
      end if
      call finish(outcome, status, message, hook, team=team)
   end subroutine correct

end module pk_api_ensemble_filters
