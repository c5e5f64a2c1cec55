!> The predictors and correctors as Python calls them. The signatures are in signatures.py.
!> A corrector with p = 0 only reduces. `error` is R if it has p columns, else R's diagonal.
!> `known` has no columns, or what an observe routine has just given for the same forecast.
module pk_python_filters
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_places, only: places_type
   use pk_analysis_scheme, only: make_scheme, scheme_type
   use pk_analysis_whitening, only: observation_set
   use pk_filters_ekf, only: ekf_correct, ekf_predict, root_for
   use pk_filters_enkf, only: enkf_correct
   use pk_filters_hooks, only: advance_modes, evaluate, observe_modes
   use pk_filters_rrsqrtenkf, only: rrsqrtenkf_predict, rrsqrtenkf_reduce
   use pk_filters_rrsqrtkf, only: rrsqrtkf_correct, rrsqrtkf_predict, rrsqrtkf_reduce
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: join, make_hook, publish, python_callback, report_type, &
                               take_observations
   implicit none
   private
   public :: py_ekf_predict, py_ekf_correct, py_rrsqrtkf_predict, py_rrsqrtkf_correct
   public :: py_ensemble_predict, py_ensemble_correct
   public :: py_ekf_observe, py_rrsqrtkf_observe, py_ensemble_observe
   public :: py_advance_modes

contains

   subroutine py_ekf_predict(report, hook, tangent, step, variances, noise, state, covariance, &
                             n, nv, q, nr, nc) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, nv, q, nr, nc
      real(dp), intent(in) :: variances(nv)
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: state(n)
      real(dp), intent(inout) :: covariance(nr, nc)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call ekf_predict(team, user, step, state, covariance, variances, noise, status)
      call publish(status, report, team)
   end subroutine py_ekf_predict

   subroutine py_ekf_correct(report, hook, tangent, step, y, error, known, state, covariance, &
                             n, p, r, nr, nc, k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, p, r, nr, nc, k
      real(dp), intent(in) :: y(p), error(p, r), known(p, k)
      real(wp), intent(inout) :: state(n)
      real(dp), intent(inout) :: covariance(nr, nc)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call take_observations(report, team, y, error, set, status)
      if (k > 0) set%images = known
      if (p > 0 .and. .not. failed(status)) then
         call ekf_correct(user, step, state, covariance, set, status)
      end if
      call publish(status, report, team)
   end subroutine py_ekf_correct

   subroutine py_rrsqrtkf_predict(report, hook, tangent, step, variances, noise, state, root, &
                                  modes, weights, n, m, nv, q, nw) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, modes, n, m, nv, q, nw
      real(dp), intent(in) :: variances(nv)
      real(wp), intent(in) :: noise(n, q), weights(nw)
      real(wp), intent(inout) :: state(n), root(n, m)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call rrsqrtkf_predict(team, user, step, state, root, report%count, modes, &
                            weights, variances, noise, report%kept, status)
      call publish(status, report, team)
   end subroutine py_rrsqrtkf_predict

   subroutine py_rrsqrtkf_correct(report, hook, tangent, step, y, error, known, state, root, &
                                  modes, weights, n, m, p, r, nw, k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, modes, n, m, p, r, nw, k
      real(dp), intent(in) :: y(p), error(p, r), known(p, k)
      real(wp), intent(in) :: weights(nw)
      real(wp), intent(inout) :: state(n), root(n, m)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call take_observations(report, team, y, error, set, status)
      if (k > 0) set%images = known
      if (p == 0) then
         call rrsqrtkf_reduce(team, root, report%count, modes, weights, report%kept, status)
      else if (.not. failed(status)) then
         call rrsqrtkf_correct(user, step, state, root, report%count, modes, &
                               weights, set, report%kept, status)
      end if
      call publish(status, report, team)
   end subroutine py_rrsqrtkf_correct

   !> M(x) and M S, with no noise and no reduction.
   subroutine py_advance_modes(report, hook, tangent, step, state, root, n, m) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m
      real(wp), intent(inout) :: state(n), root(n, m)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team
      real(wp), allocatable :: forecast(:)

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call advance_modes(team, user, step, state, root, forecast, status)
      if (.not. failed(status)) state = forecast
      call publish(status, report, team)
   end subroutine py_advance_modes

   subroutine py_ensemble_predict(report, hook, tangent, step, variances, noise, members, seed, &
                                  modes, weights, n, m, nv, q, nw) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, modes, n, m, nv, q, nw
      integer(i8), intent(in) :: seed
      real(dp), intent(in) :: variances(nv)
      real(wp), intent(in) :: noise(n, q), weights(nw)
      real(wp), intent(inout) :: members(n, m)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call rrsqrtenkf_predict(team, user, step, members, modes, weights, variances, &
                              noise, seed, report%kept, status)
      call publish(status, report, team)
   end subroutine py_ensemble_predict

   subroutine py_ensemble_correct(report, hook, tangent, step, y, error, known, members, seed, &
                                  modes, weights, options, points, rows, starts, sites, period, &
                                  past, history, n, m, p, r, nw, k, d, dv, dy, np, nl, ns, lag, &
                                  nh) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, modes, n, m, p, r, nw, k
      integer(c_int), intent(in) :: d, dv, dy, np, nl, ns, lag, nh
      integer(i8), intent(in) :: seed
      type(analysis_options_type), intent(in) :: options
      real(dp), intent(in) :: y(p), error(p, r), known(p, k)
      real(dp), target, intent(in) :: points(dv, np)
      integer(c_int), target, intent(in) :: rows(nl), starts(np + 1)
      real(dp), intent(in) :: sites(dy, ns), period(d)
      real(wp), intent(in) :: weights(nw)
      real(wp), intent(inout) :: members(n, m), past(n, m, lag)
      real(dp), intent(inout) :: history(nh, 2)

      type(status_type) :: status
      type(observation_set) :: set
      type(scheme_type) :: chosen
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call make_scheme(options, seed, places_type(points, rows, starts), sites, period, chosen)
      chosen%modes = modes
      chosen%weights = weights
      call join(report, n, team, status)
      if (failed(status)) return
      call take_observations(report, team, y, error, set, status, keep_matrix=d > 0)
      if (k > 0) set%images = known
      if (p == 0) then
         call rrsqrtenkf_reduce(team, members, modes, weights, report%kept, status)
      else if (.not. failed(status)) then
         call enkf_correct(user, step, members, set, chosen, past, history, report%kept, status)
      end if
      call publish(status, report, team)
   end subroutine py_ensemble_correct

   !> What the operator makes of each member.
   subroutine py_ensemble_observe(report, hook, tangent, step, members, seen, n, m, p) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, p
      real(wp), intent(inout) :: members(n, m), seen(p, m)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call evaluate(team, user, step, members, status, seen)
      call publish(status, report, team)
   end subroutine py_ensemble_observe

   !> H(x), and then H S for the square root S of the covariance.
   subroutine py_rrsqrtkf_observe(report, hook, tangent, step, state, root, images, n, m, p, k) &
      bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, p, k
      real(wp), intent(inout) :: state(n), root(n, m)
      real(dp), intent(inout) :: images(p, k)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user

      call make_hook(hook, tangent, report, user)
      call join(report, n, set%team, status)
      if (failed(status)) return
      call observe_root(user, step, state, root(:, :report%count), set, images, status)
      call publish(status, report, set%team)
   end subroutine py_rrsqrtkf_observe

   subroutine py_ekf_observe(report, hook, tangent, step, state, covariance, images, n, p, nr, nc, &
                             k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, p, nr, nc, k
      real(wp), intent(inout) :: state(n)
      real(dp), intent(inout) :: covariance(nr, nc), images(p, k)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      real(dp), allocatable :: root(:, :)
      real(wp), allocatable :: modes(:, :)

      call make_hook(hook, tangent, report, user)
      call join(report, n, set%team, status)
      if (failed(status)) return
      call root_for(user, set%team, covariance, root, status)
      if (.not. failed(status)) then
         modes = real(root, wp)
         call observe_root(user, step, state, modes, set, images, status)
      end if
      call publish(status, report, set%team)
   end subroutine py_ekf_observe

   subroutine observe_root(operator, step, state, modes, set, images, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: state(:), modes(:, :)
      type(observation_set), intent(inout) :: set
      real(dp), intent(inout) :: images(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: innovation(:), observed(:, :)

      allocate (set%values(size(images, 1)), source=0.0_dp)
      call observe_modes(operator, step, state, modes, set, innovation, observed, status)
      if (failed(status)) return
      images(:, 1) = -innovation
      images(:, 2:size(modes, 2) + 1) = observed
   end subroutine observe_root

end module pk_python_filters
