!> Many steps in one call, for small problems, where Python's bookkeeping would cost more than the
!> filter. `report%count` says at any time how many predictions and corrections are complete.
module pk_python_runs
   use, intrinsic :: iso_c_binding, only: c_int, c_null_funptr
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_places, only: places_type
   use pk_analysis_scheme, only: make_scheme, scheme_type
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_filters_ekf, only: ekf_correct, ekf_predict
   use pk_filters_enkf, only: enkf_correct, enkf_predict
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: make_hook, publish, python_callback, report_type
   implicit none
   private
   public :: py_ekf_run, py_ensemble_run

contains

   subroutine py_ekf_run(report, hook, tangent, sensor, sensor_tangent, step, variances, noise, &
                         series, error, means, spreads, state, covariance, n, nv, q, p, r, k) &
      bind(c)
      type(report_type), volatile, intent(inout) :: report
      procedure(python_callback) :: hook, sensor
      integer(c_int), intent(in) :: tangent, sensor_tangent, step, n, nv, q, p, r, k
      real(dp), intent(in) :: variances(nv), series(p, k), error(p, r)
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: means(n, k), spreads(n, k), state(n)
      real(dp), intent(inout) :: covariance(n, n)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: model, operator
      integer :: l, i

      call make_hooks(report, hook, tangent, sensor, sensor_tangent, model, operator)
      call prepare_observations(team_type(total=n), series(:, 1), error, set, status)
      do l = 1, merge(0, k, failed(status))
         call ekf_predict(set%team, model, step + l - 1, state, covariance, variances, noise, &
                          status)
         if (failed(status)) exit
         report%count = 2*l - 1
         set%values(:) = series(:, l)
         set%magnitude(:) = abs(set%values)
         if (p > 0) call ekf_correct(operator, step + l, state, covariance, set, status)
         if (failed(status)) exit
         report%count = 2*l
         means(:, l) = state
         do i = 1, n
            spreads(i, l) = real(covariance(i, i), wp)
         end do
      end do
      call publish(status, report)
   end subroutine py_ekf_run

   subroutine py_ensemble_run(report, hook, tangent, sensor, sensor_tangent, step, variances, &
                              noise, series, error, means, spreads, members, seed, options, &
                              points, rows, starts, sites, period, past, history, n, m, nv, q, p, &
                              r, k, d, dv, dy, np, nl, ns, lag, nh) bind(c)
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
      real(dp), intent(inout) :: history(nh, 2)

      type(status_type) :: status
      type(observation_set) :: set
      type(scheme_type) :: chosen
      class(hook_type), allocatable :: model, operator
      real(wp), allocatable :: forecast(:, :)
      real(dp) :: kept
      integer :: l

      call make_hooks(report, hook, tangent, sensor, sensor_tangent, model, operator)
      call make_scheme(options, seed, places_type(points, rows, starts), sites, period, chosen)
      call prepare_observations(team_type(total=n), series(:, 1), error, set, status, d > 0)
      kept = 1
      do l = 1, merge(0, k, failed(status))
         forecast = members
         call enkf_predict(set%team, model, step + l - 1, forecast, variances, noise, seed, status)
         if (failed(status)) exit
         members = forecast
         report%count = 2*l - 1
         set%values(:) = series(:, l)
         set%magnitude(:) = abs(set%values)
         if (p > 0) then
            call enkf_correct(operator, step + l, members, set, chosen, past, history, kept, status)
         end if
         if (failed(status)) exit
         report%count = 2*l
         call member_moments(members, means(:, l), spreads(:, l))
      end do
      call publish(status, report)
   end subroutine py_ensemble_run

   !> Only the model can be a compiled routine.
   subroutine make_hooks(report, hook, tangent, sensor, sensor_tangent, model, operator)
      type(report_type), intent(in) :: report
      procedure(python_callback) :: hook, sensor
      integer(c_int), intent(in) :: tangent, sensor_tangent
      class(hook_type), allocatable, intent(out) :: model, operator

      type(report_type) :: interpreted

      call make_hook(hook, tangent, report, model)
      interpreted = report
      interpreted%step = c_null_funptr
      call make_hook(sensor, sensor_tangent, interpreted, operator)
   end subroutine make_hooks

end module pk_python_runs
