!> An ensemble's predictor and corrector with every option, and with their arguments checked.
!> The routines for Fortran 90, Fortran 77, C and models that own their loop all come here.
module pk_api_ensemble_steps
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_places, only: group_places, places_type
   use pk_analysis_scheme, only: analyse_members, make_scheme, scheme_type
   use pk_analysis_whitening, only: observation_set
   use pk_api_arguments, only: check_members, finish, given_rows, require, require_same, &
                               take_noise, take_observations, take_weights
   use pk_api_bounds, only: apply_bounds, bounds_type, take_bounds
   use pk_api_schemes, only: check_method, take_inflation, take_localization
   use pk_filters_enkf, only: enkf_correct
   use pk_filters_rrsqrtenkf, only: rrsqrtenkf_predict, rrsqrtenkf_reduce
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: predict_ensemble, correct_ensemble

contains

   !> After step 0 it first reduces to `modes`, in case the last step had no corrector.
   subroutine predict_ensemble(model, l, members, seed, status, message, variances, noise, modes, &
                               weights, kept, minimum, maximum, moved, comm)
      class(hook_type), intent(in) :: model
      integer, intent(in) :: l, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :), weights(:)
      real(wp), intent(in), optional :: minimum(:), maximum(:)
      integer, intent(in), optional :: modes, comm
      real(wp), intent(out), optional :: kept
      integer, intent(out), optional :: moved(2)

      type(status_type) :: outcome
      type(bounds_type) :: bounds
      real(dp), allocatable :: diagonal(:)
      real(wp), allocatable :: factor(:, :), scales(:)
      real(dp) :: share
      integer :: n, m, most
      class(team_type), allocatable :: team

      n = size(members, 1)
      m = size(members, 2)
      share = 1
      call form_team(n, team, outcome, comm)
      call check_members(team%total, members, outcome)
      call take_modes(m, most, outcome, modes)
      call take_noise(n, variances, noise, diagonal, factor, outcome)
      call take_weights(n, weights, scales, outcome)
      call take_bounds(team, n, bounds, outcome, minimum, maximum)
      call require_same(team, [m, most, seed, l, size(factor, 2)], &
                        "m, modes, seed, l and the columns of noise", outcome)
      if (.not. failed(outcome)) then
         call rrsqrtenkf_predict(team, model, l, members, merge(most, m, l > 0), scales, diagonal, &
                                 factor, int(seed, i8), share, outcome)
      end if
      call apply_bounds(team, bounds, members, outcome, moved)
      if (present(kept)) kept = real(share, wp)
      call finish(outcome, status, message, team=team)
   end subroutine predict_ensemble

   !> Give the `operator`, or what it makes of the members: `predicted`, (p, m), on every rank.
   subroutine correct_ensemble(l, members, method, seed, y, status, message, variances, matrix, &
                               inflation, relaxation, adaptation, history, rotate, positions, &
                               observation_positions, radius, vertical_radius, period, &
                               great_circle, modes, weights, kept, minimum, maximum, moved, &
                               unreached, operator, predicted, comm)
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
      logical, intent(in), optional :: rotate, great_circle
      integer, intent(in), optional :: modes, comm
      real(wp), intent(in), optional :: weights(:), minimum(:), maximum(:)
      real(wp), intent(out), optional :: kept
      integer, intent(out), optional :: moved(2)
      integer, intent(out), optional :: unreached  !< observations that no variable is near
      class(hook_type), intent(in), optional :: operator
      real(dp), intent(in), optional :: predicted(:, :)

      type(status_type) :: outcome
      type(scheme_type) :: scheme
      type(analysis_options_type) :: options
      type(bounds_type) :: bounds
      type(observation_set) :: set
      real(dp), allocatable :: carried(:, :), places(:, :), sites(:, :), periods(:)
      real(dp), allocatable, target :: points(:, :)
      integer, allocatable, target :: rows(:), starts(:)
      real(wp) :: no_past(size(members, 1), size(members, 2), 0)
      real(dp) :: share
      integer :: n
      logical :: is_local
      class(team_type), allocatable :: team

      n = size(members, 1)
      call form_team(n, team, outcome, comm)
      options%method = method
      if (present(rotate)) options%rotate = merge(1, 0, rotate)
      call check_method(method, outcome)
      call take_inflation(n, options, carried, outcome, inflation, relaxation, adaptation, history)
      call take_localization(n, y, options, places, sites, periods, outcome, positions, &
                             observation_positions, radius, vertical_radius, period, great_circle)
      call group_places(options, size(periods), places, points, rows, starts)
      call make_scheme(options, int(seed, i8), places_type(points, rows, starts), sites, periods, &
                       scheme)
      is_local = allocated(scheme%localization)
      call take_modes(size(members, 2), scheme%modes, outcome, modes)
      call take_weights(n, weights, scheme%weights, outcome)
      call take_bounds(team, n, bounds, outcome, minimum, maximum)
      call check_members(team%total, members, outcome)
      call require_same(team, [size(members, 2), scheme%modes, seed, l, method, &
                               merge(1, 0, is_local)], "m, modes, seed, l and the method", outcome)
      call take_observations(team, y, set, outcome, variances, matrix, keep_matrix=is_local)

      share = 1
      if (.not. failed(outcome)) then
         if (.not. allocated(set%values)) then
            call rrsqrtenkf_reduce(team, members, scheme%modes, scheme%weights, share, outcome)
         else if (present(operator)) then
            call enkf_correct(operator, l, members, set, scheme, no_past, carried, share, outcome)
         else
            call analyse_members(scheme, l, predicted(given_rows(y), :), set, members, no_past, &
                                 carried, share, outcome)
         end if
      end if
      call apply_bounds(team, bounds, members, outcome, moved)
      if (present(history) .and. .not. failed(outcome)) history = real(carried, wp)
      if (present(kept)) kept = real(share, wp)
      if (present(unreached)) unreached = nint(outcome%tally%unreached)
      call finish(outcome, status, message, y, team)
   end subroutine correct_ensemble

   !> By default there is a mode for each of the m members, and nothing is reduced.
   subroutine take_modes(m, taken, status, modes)
      integer, intent(in) :: m
      integer, intent(out) :: taken
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: modes

      taken = m
      if (.not. present(modes)) return
      call require(modes > 0, "modes must be at least 1", status)
      taken = modes
   end subroutine take_modes

end module pk_api_ensemble_steps
