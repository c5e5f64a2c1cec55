!> The entry points of the filters with weighted points: sigma points and particles.
module pk_python_points
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_analysis_whitening, only: observation_set
   use pk_filters_particles, only: particle_densities, resample, weighted_moments
   use pk_filters_ukf, only: set_triangular_root, sigma_type, ukf_correct, ukf_predict, &
                             unscented_transform
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: join, make_hook, publish, python_callback, report_type, &
                               take_observations
   implicit none
   private
   public :: py_ukf_root, py_ukf_predict, py_ukf_observe, py_ukf_correct
   public :: py_particle_densities, py_weighted_moments, py_resample

contains

   subroutine py_ukf_root(report, variances, noise, root, n, m, nv, q) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n, m, nv, q
      real(dp), intent(in) :: variances(nv)
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: root(n, m)

      type(status_type) :: status
      class(team_type), allocatable :: team

      call join(report, n, team, status)
      if (failed(status)) return
      call set_triangular_root(team, real(noise, dp), variances, root)
      call publish(status, report, team)
   end subroutine py_ukf_root

   subroutine py_ukf_predict(report, hook, tangent, step, variances, noise, state, root, reach, &
                             bend, n, m, nv, q) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, nv, q
      real(dp), intent(in) :: variances(nv), reach, bend
      real(wp), intent(in) :: noise(n, q)
      real(wp), intent(inout) :: state(n), root(n, m)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call ukf_predict(team, user, step, sigma_type(reach, bend), state, root, variances, noise, &
                       status)
      call publish(status, report, team)
   end subroutine py_ukf_predict

   !> The mean of the predicted observations, and then the 2 m modes of their covariance.
   subroutine py_ukf_observe(report, hook, tangent, step, state, root, reach, bend, images, n, m, &
                             p, k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, p, k
      real(wp), intent(in) :: state(n), root(n, m)
      real(dp), intent(in) :: reach, bend
      real(dp), intent(inout) :: images(p, k)

      type(status_type) :: status
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team
      real(dp), allocatable :: moments(:, :)

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call unscented_transform(team, user, step, sigma_type(reach, bend), state, root, moments, &
                               status, p)
      if (.not. failed(status)) images = moments
      call publish(status, report, team)
   end subroutine py_ukf_observe

   !> `known` is what py_ukf_observe has just given.
   subroutine py_ukf_correct(report, hook, tangent, step, y, error, known, state, root, n, m, p, &
                             r, k) bind(c)
      type(report_type), intent(inout) :: report
      procedure(python_callback) :: hook
      integer(c_int), intent(in) :: tangent, step, n, m, p, r, k
      real(dp), intent(in) :: y(p), error(p, r), known(p, k)
      real(wp), intent(inout) :: state(n), root(n, m)

      type(status_type) :: status
      type(observation_set) :: set
      class(hook_type), allocatable :: user
      class(team_type), allocatable :: team

      call make_hook(hook, tangent, report, user)
      call join(report, n, team, status)
      if (failed(status)) return
      call take_observations(report, team, y, error, set, status)
      set%images = known
      if (.not. failed(status)) call ukf_correct(user, step, state, root, set, status)
      call publish(status, report, team)
   end subroutine py_ukf_correct

   !> The report must want the density.
   subroutine py_particle_densities(report, y, error, known, period, densities, p, r, k, d) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: p, r, k, d
      real(dp), intent(in) :: y(p), error(p, r), known(p, k), period(d)
      real(dp), intent(inout) :: densities(k)

      type(status_type) :: status
      type(observation_set) :: set

      call take_observations(report, team_type(), y, error, set, status)
      if (.not. failed(status)) call particle_densities(set, known, period, densities, status)
      call publish(status, report)
   end subroutine py_particle_densities

   subroutine py_weighted_moments(members, shares, mean, variance, n, m) bind(c)
      integer(c_int), intent(in) :: n, m
      real(wp), intent(in) :: members(n, m)
      real(dp), intent(in) :: shares(m)
      real(wp), intent(out) :: mean(n), variance(n)

      call weighted_moments(members, shares, mean, variance)
   end subroutine py_weighted_moments

   subroutine py_resample(report, members, shares, jitter_shares, bandwidths, variances, seed, &
                          step, n, m, nv) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: step, n, m, nv
      real(wp), intent(inout) :: members(n, m)
      real(dp), intent(in) :: shares(m), jitter_shares(m), bandwidths(n), variances(nv)
      integer(i8), intent(in) :: seed

      type(status_type) :: status
      class(team_type), allocatable :: team

      call join(report, n, team, status)
      if (failed(status)) return
      call resample(team, members, shares, jitter_shares, bandwidths, variances, seed, step)
      call publish(status, report, team)
   end subroutine py_resample

end module pk_python_points
