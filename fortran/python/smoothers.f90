!> The RTS smoother's links as Python calls them. The signatures are in signatures.py.
!> `report%count` has the link's number of modes.
module pk_python_smoothers
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: join, make_hook, publish, python_callback, report_type
   use pk_smoothers_links, only: analyse_link, join_link, smooth_backwards, smooth_with_lag
   implicit none
   private
   public :: py_join_link, py_analyse_link, py_smooth_backwards, py_smooth_with_lag

contains

   !> `links` are this step's and the next, whose number of modes is reported.
   subroutine py_join_link(report, hook, tangent, step, state, prior, whole_noise, transform, &
                           links, n, m, q, nc, k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, q, nc, k
      real(wp), intent(in) :: state(n), prior(n)
      real(dp), intent(in) :: whole_noise(m, q), transform(m, m)
      real(dp), intent(inout) :: links(m, nc, k)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team
      integer :: next_modes

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call join_link(team, user, step, state, prior, whole_noise, transform, report%count, &
                     links(:, :, 1), links(:, :, 2), next_modes, status)
      report%count = next_modes
      call publish(status, report, team)
   end subroutine py_join_link

   subroutine py_analyse_link(report, hook, tangent, step, y, error, state, transform, links, n, &
                              m, p, r, nc, k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, p, r, nc, k
      real(dp), intent(in) :: y(p), error(p, r)
      real(wp), intent(inout) :: state(n)
      real(dp), intent(inout) :: transform(m, m), links(m, nc, k)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call prepare_observations(team, y, error, set, status)
      if (.not. failed(status)) then
         call analyse_link(user, step, state, set, report%count, links(:, :, 1), transform, status)
      end if
      call publish(status, report, team)
   end subroutine py_analyse_link

   subroutine py_smooth_backwards(links, shift, transform, moments, m, nc, k, nh) bind(c)
      integer(c_int), intent(in) :: m, nc, k, nh
      real(dp), intent(in) :: links(m, nc, k)
      real(dp), intent(inout) :: shift(m), transform(m, m), moments(m, nh, 2)

      call smooth_backwards(links, shift, transform, moments(:, :, 1), moments(:, :, 2))
   end subroutine py_smooth_backwards

   subroutine py_smooth_with_lag(links, transforms, moments, m, nc, k, nh) bind(c)
      integer(c_int), intent(in) :: m, nc, k, nh
      real(dp), intent(in) :: links(m, nc, k), transforms(m, m, nh)
      real(dp), intent(inout) :: moments(m, nh, 2)

      call smooth_with_lag(links, k - nh, transforms, moments(:, :, 1), moments(:, :, 2))
   end subroutine py_smooth_with_lag

end module pk_python_smoothers
