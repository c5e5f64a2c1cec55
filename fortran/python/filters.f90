!> The predictors and correctors as Python calls them. The signatures are in signatures.py.
!> A corrector with p = 0 only reduces. `error` is R if it has p columns, else R's diagonal.
module pk_python_filters
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_filters_ekf, only: ekf_correct, ekf_predict
   use pk_filters_enkf, only: enkf_correct, enkf_predict
   use pk_filters_rrsqrtenkf, only: rrsqrtenkf_correct, rrsqrtenkf_predict, rrsqrtenkf_reduce
   use pk_filters_rrsqrtkf, only: rrsqrtkf_correct, rrsqrtkf_predict, rrsqrtkf_reduce
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: join, make_hook, publish, python_callback, report_type
   implicit none
   private
   public :: py_ekf_predict, py_ekf_correct, py_rrsqrtkf_predict, py_rrsqrtkf_correct
   public :: py_enkf_predict, py_enkf_correct, py_rrsqrtenkf_predict, py_rrsqrtenkf_correct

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
      call join(report, n, team)
      call ekf_predict(team, user, step, state, covariance, variances, noise, status)
      call publish(status, report, team)
   end subroutine py_ekf_predict

   subroutine py_ekf_correct(report, hook, tangent, step, y, error, state, covariance, n, p, r, &
                             nr, nc) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, p, r, nr, nc
      real(dp), intent(in) :: y(p), error(p, r)
      real(wp), intent(inout) :: state(n)
      real(dp), intent(inout) :: covariance(nr, nc)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team)
      call prepare_observations(team, y, error, set, status)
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
      call join(report, n, team)
      call rrsqrtkf_predict(team, user, step, state, root, report%count, modes, &
                            weights, variances, noise, report%kept, status)
      call publish(status, report, team)
   end subroutine py_rrsqrtkf_predict

   subroutine py_rrsqrtkf_correct(report, hook, tangent, step, y, error, state, root, modes, &
                                  weights, n, m, p, r, nw) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, modes, n, m, p, r, nw
      real(dp), intent(in) :: y(p), error(p, r)
      real(wp), intent(in) :: weights(nw)
      real(wp), intent(inout) :: state(n), root(n, m)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team)
      call prepare_observations(team, y, error, set, status)
      if (p == 0) then
         call rrsqrtkf_reduce(team, root, report%count, modes, weights, report%kept, status)
      else if (.not. failed(status)) then
         call rrsqrtkf_correct(user, step, state, root, report%count, modes, &
                               weights, set, report%kept, status)
      end if
      call publish(status, report, team)
   end subroutine py_rrsqrtkf_correct

   subroutine py_enkf_predict(report, hook, tangent, step, variances, noise, members, seed, &
                              n, m, nv, q) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, nv, q
      integer(i8), intent(in) :: seed
      real(dp), intent(in) :: variances(nv)
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: members(n, m)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team)
      call enkf_predict(team, user, step, members, variances, noise, seed, status)
      call publish(status, report, team)
   end subroutine py_enkf_predict

   subroutine py_enkf_correct(report, hook, tangent, step, y, error, members, seed, n, m, p, r) &
      bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, p, r
      integer(i8), intent(in) :: seed
      real(dp), intent(in) :: y(p), error(p, r)
      real(wp), intent(inout) :: members(n, m)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team)
      call prepare_observations(team, y, error, set, status)
      if (p > 0 .and. .not. failed(status)) then
         call enkf_correct(user, step, members, set, seed, status)
      end if
      call publish(status, report, team)
   end subroutine py_enkf_correct

   subroutine py_rrsqrtenkf_predict(report, hook, tangent, step, variances, noise, members, seed, &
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
      call join(report, n, team)
      call rrsqrtenkf_predict(team, user, step, members, modes, weights, variances, &
                              noise, seed, report%kept, status)
      call publish(status, report, team)
   end subroutine py_rrsqrtenkf_predict

   subroutine py_rrsqrtenkf_correct(report, hook, tangent, step, y, error, members, seed, modes, &
                                    weights, n, m, p, r, nw) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, modes, n, m, p, r, nw
      integer(i8), intent(in) :: seed
      real(dp), intent(in) :: y(p), error(p, r)
      real(wp), intent(in) :: weights(nw)
      real(wp), intent(inout) :: members(n, m)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team)
      call prepare_observations(team, y, error, set, status)
      if (p == 0) then
         call rrsqrtenkf_reduce(team, members, modes, weights, report%kept, status)
      else if (.not. failed(status)) then
         call rrsqrtenkf_correct(user, step, members, modes, weights, set, &
                                 seed, report%kept, status)
      end if
      call publish(status, report, team)
   end subroutine py_rrsqrtenkf_correct

end module pk_python_filters
