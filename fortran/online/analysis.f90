!> The analysis of an ensemble whose members are copies of a running model.
!> The members become rows, take the library's own analysis, and go back to their copies.
module pk_online_analysis
   use, intrinsic :: ieee_arithmetic, only: ieee_is_nan
   use pk_analysis_methods, only: enkf_method
   use pk_api_arguments, only: agree, given_rows, require
   use pk_api_ensemble_steps, only: correct_ensemble
   use pk_api_ranks, only: pk_gather
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, message_length, status_type
   use pk_online_ensemble, only: own_share, require_finite
   use pk_online_job, only: conclude, copies, correcting, job_seed, roll_call, warn
   use pk_online_shares, only: share_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: largest, summed, team_type
   implicit none
   private
   public :: pk_online_correct

   character(len=*), parameter :: routine = "pk_online_correct"

   !> Each warning is given once.
   logical :: has_warned_of_spread = .false., has_warned_of_reach = .false.
   logical :: has_warned_of_means = .false.

contains

   !> Assimilates the observations of step `l` into all copies.
   subroutine pk_online_correct(l, n, x, hx, y, variances, matrix, method, inflation, relaxation, &
                                adaptation, history, rotate, positions, observation_positions, &
                                radius, vertical_radius, period, great_circle, modes, weights, &
                                kept, minimum, maximum, moved, unreached, status, message)
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      real(wp), intent(in) :: hx(:), y(:)
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      integer, intent(in), optional :: method, modes
      real(wp), intent(in), optional :: inflation, relaxation, adaptation
      real(wp), intent(inout), optional :: history(:, :)
      real(wp), intent(in), optional :: positions(:, :), observation_positions(:, :), period(:)
      real(wp), intent(in), optional :: radius, vertical_radius
      logical, intent(in), optional :: rotate, great_circle
      real(wp), intent(in), optional :: weights(:), minimum(:), maximum(:)
      real(wp), intent(out), optional :: kept
      integer, intent(out), optional :: moved(2), unreached, status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome
      type(share_type) :: share, every_observation
      real(wp), allocatable :: members(:, :), errors(:), own_history(:, :), own_positions(:, :)
      real(wp), allocatable :: own_weights(:), own_minimum(:), own_maximum(:), settings(:)
      real(dp), allocatable :: predicted(:, :)
      integer :: chosen, beyond(2), far

      chosen = enkf_method
      if (present(method)) chosen = method
      beyond = 0
      far = 0
      if (present(kept)) kept = 1
      call roll_call(correcting, l, n, outcome)
      if (.not. failed(outcome)) then
         share = own_share(n)
         every_observation = share_type(size(y), 1, size(y))
         call require_finite(x, "state", outcome)
         call require(size(hx) == size(y), "hx must have the size of y", outcome)
         if (.not. failed(outcome)) call require_finite(hx(given_rows(y)), "hx", outcome)
         call every_observation%take_values("variances", errors, outcome, variances)
         call share%take_rows("history", own_history, outcome, history)
         call share%take_columns("positions", own_positions, outcome, positions)
         call share%take_values("weights", own_weights, outcome, weights)
         call share%take_values("minimum", own_minimum, outcome, minimum)
         call share%take_values("maximum", own_maximum, outcome, maximum)

         settings = [value_of(inflation), value_of(relaxation), value_of(adaptation), &
                     value_of(radius), value_of(vertical_radius), flag_of(rotate), &
                     flag_of(great_circle), flag_of(present(history))]
         if (allocated(errors)) settings = [settings, errors]
         if (present(matrix)) settings = [settings, sum(matrix, dim=1)]
         if (present(period)) settings = [settings, period]
         if (present(observation_positions)) settings = [settings, sum(observation_positions, 1)]
         call collect_predictions(hx, y, settings, predicted, outcome)
      end if

      if (.not. failed(outcome)) then
         allocate (members(share%rows(), copies%members))
         call copies%to_rows(x, members)
         call correct_ensemble(l, members, chosen, job_seed, y, outcome%code, outcome%message, &
                               errors, matrix, inflation, relaxation, adaptation, own_history, &
                               rotate, own_positions, observation_positions, radius, &
                               vertical_radius, period, great_circle, modes, own_weights, kept, &
                               own_minimum, own_maximum, beyond, far, predicted=predicted, &
                               comm=copies%everyone)
      end if
      if (.not. failed(outcome)) then
         call copies%to_member(members, x)
         if (present(history)) then
            call pk_gather(own_history, history, outcome%code, outcome%message, copies%peers)
            call agree(outcome, copies%everyone)
         end if
         call warn_of_losses(l, predicted(given_rows(y), :), far, beyond(2))
      end if
      if (present(moved)) moved = beyond
      if (present(unreached)) unreached = far
      call conclude(routine, outcome, status, message)
   end subroutine pk_online_correct

   pure real(wp) function value_of(number)
      real(wp), intent(in), optional :: number

      value_of = -1
      if (present(number)) value_of = number
   end function value_of

   pure real(wp) function flag_of(flag)
      logical, intent(in), optional :: flag

      flag_of = 0
      if (present(flag)) flag_of = merge(1, 0, flag)
   end function flag_of

   !> Adds up each member's predictions over its ranks, once all agree on what to assimilate.
   !> Each rank analyses other rows, so one with other observations would tear the members apart.
   subroutine collect_predictions(hx, y, settings, predicted, status)
      real(wp), intent(in) :: hx(:), y(:), settings(:)
      real(dp), allocatable, intent(out) :: predicted(:, :)  !< (p, members)
      type(status_type), intent(inout) :: status

      class(team_type), allocatable :: team

      call form_team(0, team, status, copies%everyone)
      call team%agree(status)
      if (.not. failed(status)) then
         call require(is_shared(team, y), "y must be the same on every rank of every copy", status)
         call require(is_shared(team, settings), "the observations' errors and positions, and " &
                      //"the options, must be the same on every rank of every copy", status)
      end if
      if (.not. failed(status)) then
         allocate (predicted(size(y), copies%members), source=0.0_dp)
         where (.not. ieee_is_nan(y)) predicted(:, copies%member) = real(hx, dp)
         call team%combine(summed, size(predicted), predicted)
      end if
      call team%release()
   end subroutine collect_predictions

   !> Whether all ranks have these very values, with NaN in the same places.
   logical function is_shared(team, values)
      class(team_type), intent(in) :: team
      real(wp), intent(in) :: values(:)

      real(dp), allocatable :: extremes(:, :)
      real(dp) :: most, fewest

      most = team%over(largest, real(size(values), dp))
      fewest = -team%over(largest, -real(size(values), dp))
      is_shared = most == fewest
      if (.not. is_shared) return
      allocate (extremes(size(values), 2))
      extremes(:, 1) = merge(huge(most), real(values, dp), ieee_is_nan(values))
      extremes(:, 2) = -extremes(:, 1)
      call team%combine(largest, size(extremes), extremes)
      is_shared = all(extremes(:, 1) == -extremes(:, 2))
   end function is_shared

   subroutine warn_of_losses(l, predicted, unreached, lost_means)
      integer, intent(in) :: l, unreached, lost_means
      real(dp), intent(in) :: predicted(:, :)

      logical :: has_no_spread

      has_no_spread = size(predicted) > 0 &
                      .and. all(maxval(predicted, dim=2) == minval(predicted, dim=2))
      call warn_once(has_warned_of_spread, l, merge(copies%members, 0, has_no_spread), &
                     "members have the same hx, so the observations change nothing. Give them " &
                     //"a spread with pk_online_draw or pk_online_perturb, or by their inputs.")
      call warn_once(has_warned_of_reach, l, unreached, "observation(s) have no variable within " &
                     //"the radius, and were not used. Check their positions, or raise radius.")
      call warn_once(has_warned_of_means, l, lost_means, "variable(s) had their mean beyond a " &
                     //"bound, and lost their spread there. Check the bounds and the errors.")
   end subroutine warn_of_losses

   subroutine warn_once(has_warned, l, count, text)
      logical, intent(inout) :: has_warned
      integer, intent(in) :: l, count
      character(len=*), intent(in) :: text

      character(len=message_length) :: message

      if (has_warned .or. count == 0) return
      has_warned = .true.
      write (message, "(2(a, i0), a)") "at step ", l, ", ", count, " "//text
      call warn(routine, message)
   end subroutine warn_once

end module pk_online_analysis
