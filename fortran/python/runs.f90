!> Many steps in one call, for small problems, where Python's bookkeeping would cost more than the
!> filter. `report%count` says at any time how many predictions and corrections are complete.
!> `series` has NaN for a missing value, and the operator gives all observations.
!> If the report wants them, `densities` gets the log density of each step's observations.
module pk_python_runs
   use, intrinsic :: iso_c_binding, only: c_int, c_null_funptr, c_null_ptr
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_places, only: places_type
   use pk_analysis_scheme, only: make_scheme, scheme_type
   use pk_analysis_whitening, only: ask_for_density, observation_set, prepare_observations
   use pk_filters_ekf, only: ekf_correct, ekf_predict
   use pk_filters_enkf, only: enkf_correct, enkf_predict
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: make_hook, publish, python_callback, report_type
   use pk_smoothers_links, only: analyse_link, join_link, mean_column
   implicit none
   private
   public :: py_ekf_run, py_ensemble_run

contains

   !> With a `chain` of links, which starts with this step's, it keeps the RTS smoother's history.
   !> `chain_transforms` then has that of each link, or else two that take turns.
   subroutine py_ekf_run(report, hook, tangent, sensor, sensor_tangent, step, variances, noise, &
                         series, error, means, spreads, densities, state, covariance, link_noise, &
                         chain, chain_modes, chain_transforms, n, nv, q, p, r, nw, nc, k, lag, &
                         nh) bind(c)
      type(report_type), volatile, intent(inout) :: report
      procedure(python_callback) :: hook, sensor
      integer(c_int), intent(in) :: tangent, sensor_tangent, step, n, nv, q, p, r, nw, nc, k, &
                                    lag, nh
      real(dp), intent(in) :: variances(nv), series(p, k), error(p, r), link_noise(n, nw)
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: means(n, k), spreads(n, k), state(n)
      real(dp), intent(inout) :: densities(k)
      real(dp), intent(inout) :: covariance(n, n), chain(n, nc, lag), chain_transforms(n, n, nh)
      integer(c_int), intent(inout) :: chain_modes(lag)

      type(status_type) :: status
      type(observation_set) :: set
      type(team_type) :: alone
      class(hook_type), allocatable :: model, operator
      real(wp) :: variance(n)
      integer :: l, i
      logical :: smoothing, wants_density

      call make_hooks(report, hook, tangent, sensor, sensor_tangent, model, operator)
      alone%total = n
      wants_density = report%wants_density /= 0
      smoothing = lag > 0
      variance = [(real(covariance(i, i), wp), i=1, n)]
      do l = 1, k
         if (smoothing) then
            call join_link(alone, model, step + l - 1, state, variance, link_noise, &
                           chain_transforms(:, :, mod(l - 1, nh) + 1), chain_modes(l), &
                           chain(:, :, l), chain(:, :, l + 1), chain_modes(l + 1), status)
            if (failed(status)) exit
         end if
         call ekf_predict(alone, model, step + l - 1, state, covariance, variances, noise, status)
         if (failed(status)) exit
         report%count = 2*l - 1

         call take_values(alone, series(:, l), error, .false., wants_density, operator, set, status)
         if (smoothing .and. .not. failed(status)) then
            call analyse_link(operator, step + l, state, set, chain_modes(l + 1), &
                              chain(:, :, l + 1), chain_transforms(:, :, mod(l, nh) + 1), status)
         end if
         if (size(set%values) > 0 .and. .not. failed(status)) then
            call ekf_correct(operator, step + l, state, covariance, set, status)
         end if
         if (failed(status)) exit
         report%count = 2*l
         densities(l) = merge(status%tally%log_density, 0.0_dp, size(set%values) > 0)
         do i = 1, n
            variance(i) = real(covariance(i, i), wp)
            spreads(i, l) = variance(i)
            means(i, l) = state(i)
            if (smoothing) chain(i, mean_column, l + 1) = state(i)
         end do
      end do
      status%observation = place_among_all(operator, status%observation)
      call publish(status, report)
   end subroutine py_ekf_run

   subroutine py_ensemble_run(report, hook, tangent, sensor, sensor_tangent, step, variances, &
                              noise, series, error, means, spreads, densities, members, seed, &
                              options, points, rows, starts, sites, period, past, history, &
                              shrinkages, n, m, nv, q, p, r, k, d, dv, dy, np, nl, ns, lag, nh) &
      bind(c)
      type(report_type), volatile, intent(inout) :: report
      procedure(python_callback) :: hook, sensor
      integer(c_int), intent(in) :: tangent, sensor_tangent, step, n, m, nv, q, p, r, k
      integer(c_int), intent(in) :: d, dv, dy, np, nl, ns, lag, nh
      integer(i8), intent(in) :: seed
      real(dp), intent(in) :: variances(nv), series(p, k), error(p, r)
      type(analysis_options_type), intent(in) :: options
      real(dp), target, intent(in) :: points(dv, np)
      integer(c_int), target, intent(in) :: rows(nl), starts(np + 1)
      real(dp), intent(in) :: sites(dy, ns), period(d)
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: means(n, k), spreads(n, k), members(n, m), past(n, m, lag)
      real(dp), intent(inout) :: densities(k), history(nh, 2)
      real(dp), intent(inout) :: shrinkages(2, k)  !< the tally's two, of each analysis in turn

      type(status_type) :: status
      type(observation_set) :: set
      type(scheme_type) :: chosen
      class(hook_type), allocatable :: model, operator
      real(wp), allocatable :: forecast(:, :)
      type(team_type) :: alone
      real(dp) :: kept, unreached
      integer :: l, analysis
      logical :: wants_density

      call make_hooks(report, hook, tangent, sensor, sensor_tangent, model, operator)
      call make_scheme(options, seed, places_type(points, rows, starts), sites, period, chosen)
      alone%total = n
      wants_density = report%wants_density /= 0
      kept = 1
      do l = 1, k
         forecast = members
         call enkf_predict(alone, model, step + l - 1, forecast, variances, noise, seed, status)
         if (failed(status)) exit
         members = forecast
         report%count = 2*l - 1

         call take_values(alone, series(:, l), error, d > 0, wants_density, operator, set, status)
         if (size(set%values) > 0 .and. .not. failed(status)) then
            if (d > 0) chosen%localization%sites = sites(:, places_given(operator))
            unreached = status%tally%unreached
            status%tally%shrinkage = 0
            status%tally%shrinkage_squares = 0
            call enkf_correct(operator, step + l, members, set, chosen, past, history, kept, status)
            if (failed(status)) exit
            analysis = nint(status%tally%analyses)
            shrinkages(:, analysis) = [status%tally%shrinkage, status%tally%shrinkage_squares]
            if (status%tally%unreached > unreached) then
               status%tally%first_unreached = &
                  place_among_all(operator, nint(status%tally%first_unreached))
            end if
         end if
         if (failed(status)) exit
         report%count = 2*l
         densities(l) = merge(status%tally%log_density, 0.0_dp, size(set%values) > 0)
         call member_moments(members, means(:, l), spreads(:, l))
      end do
      status%observation = place_among_all(operator, status%observation)
      call publish(status, report)
   end subroutine py_ensemble_run

   !> Puts a step's values into the set. Only where other observations are missing than at the step
   !> before is it prepared again, and the operator told.
   subroutine take_values(team, values, error, keep_matrix, wants_density, operator, set, status)
      type(team_type), intent(in) :: team
      real(dp), intent(in) :: values(:), error(:, :)
      logical, intent(in) :: keep_matrix, wants_density
      class(hook_type), intent(inout) :: operator
      type(observation_set), intent(inout) :: set
      type(status_type), intent(inout) :: status

      integer :: found, i

      if (allocated(set%values)) then
         if (all(operator%given .eqv. values == values)) then
            found = 0
            do i = 1, size(values)
               if (.not. operator%given(i)) cycle
               found = found + 1
               set%values(found) = values(i)
               set%magnitude(found) = abs(values(i))
            end do
            return
         end if
      end if
      operator%given = values == values  ! which NaN is not
      associate (rows => places_given(operator))
         if (size(error, 2) == 1 .or. size(rows) == 0) then
            call prepare_observations(team, values(rows), error(rows, :1), set, status)
         else
            call prepare_observations(team, values(rows), error(rows, rows), set, status, &
                                      keep_matrix)
         end if
      end associate
      if (wants_density .and. .not. failed(status)) call ask_for_density(set)
   end subroutine take_values

   !> Those of the observations that are not missing.
   pure function places_given(operator) result(places)
      class(hook_type), intent(in) :: operator
      integer :: places(count(operator%given))

      integer :: found, i

      found = 0
      do i = 1, size(operator%given)
         if (.not. operator%given(i)) cycle
         found = found + 1
         places(found) = i
      end do
   end function places_given

   !> That of an observation which is counted among those not missing. 0 stays 0.
   pure integer function place_among_all(operator, observation) result(place)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: observation

      place = 0
      if (observation == 0) return
      associate (places => places_given(operator))
         place = places(observation)
      end associate
   end function place_among_all

   !> Only the model can be a compiled routine.
   subroutine make_hooks(report, hook, tangent, sensor, sensor_tangent, model, operator)
      type(report_type), intent(in) :: report
      procedure(python_callback) :: hook, sensor
      integer(c_int), intent(in) :: tangent, sensor_tangent
      class(hook_type), allocatable, intent(out) :: model, operator

      type(report_type) :: own

      own = report
      own%operator_matrix = c_null_ptr
      call make_hook(hook, tangent, own, model)
      own = report
      own%step = c_null_funptr
      own%model_matrix = c_null_ptr
      call make_hook(sensor, sensor_tangent, own, operator)
   end subroutine make_hooks

end module pk_python_runs
