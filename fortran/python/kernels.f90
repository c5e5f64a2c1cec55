!> The entry points that call no hook. The signatures are in signatures.py.
module pk_python_kernels
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_analysis_ensemble, only: apply_weights, ensemble_weights, perturbations
   use pk_analysis_gain, only: gain_type, solve_gain
   use pk_analysis_inflation, only: bound_members
   use pk_analysis_localization, only: nearest_variables
   use pk_analysis_methods, only: enkf_method
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_sampling, only: add_noise, draw_members
   use pk_analysis_places, only: group_places, places_type
   use pk_analysis_scheme, only: analyse_members, finish_analysis, make_scheme, scheme_type
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_filters_direct, only: direct_correct
   use pk_filters_periods, only: gather_columns
   use pk_filters_rrsqrtkf, only: rrsqrtkf_reduce
   use pk_linalg_cholesky, only: checked_root
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: model_noise, observation_noise, stream_type
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: first_nonfinite, member_moments, mode_variance
   use pk_linalg_tall_update, only: copy_columns
   use pk_parallel_forming, only: mpi_library
   use pk_parallel_team, only: team_type
   use pk_python_bridge, only: join, publish, report_type, take_observations
   implicit none
   private
   public :: py_weights, py_apply, py_draw, py_reduce, py_factor, py_first_nonfinite, py_moments
   public :: py_analyse, py_bound, py_blocks, py_mode_variance, py_direct_correct, py_copy
   public :: py_add_noise, py_perturbations, py_settle, py_mpi_library, py_nearest, py_group_places
   public :: py_log_density, py_gather

contains

   !> L and R^T fill the first `report%count` columns of `left` and `right`.
   subroutine py_weights(report, predicted, y, error, options, seed, left, right, m, p, r, k) &
      bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: m, p, r, k
      type(analysis_options_type), intent(in) :: options
      real(dp), intent(in) :: predicted(p, m), y(p), error(p, r)
      integer(i8), intent(in) :: seed
      real(dp), intent(inout) :: left(m, k), right(m, k)

      type(status_type) :: status
      type(observation_set) :: set
      real(dp), allocatable :: noise(:, :), outer(:, :), inner(:, :)

      call prepare_observations(team_type(), y, error, set, status)
      if (.not. failed(status)) then
         noise = perturbations(options%method, stream_type(seed, 0, observation_noise), p, m)
         call ensemble_weights(predicted, set, options%method, options%inflation, noise, outer, &
                               inner, status)
      end if
      if (.not. failed(status)) then
         report%count = size(outer, 2)
         left(:, :report%count) = outer
         right(:, :report%count) = transpose(inner)
      end if
      call publish(status, report)
   end subroutine py_weights

   !> Tallies it for a forecast that has no gain of its own: `known` has its mean, then its modes.
   subroutine py_log_density(report, y, error, known, p, r, k) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: p, r, k
      real(dp), intent(in) :: y(p), error(p, r), known(p, k)

      type(status_type) :: status
      type(observation_set) :: set
      type(gain_type) :: gain

      call take_observations(report, team_type(), y, error, set, status)
      if (.not. failed(status)) call solve_gain(set, known(:, 2:), y - known(:, 1), gain, status)
      call publish(status, report)
   end subroutine py_log_density

   subroutine py_apply(members, inflation, left, right, n, m, k) bind(c)
      integer(c_int), intent(in) :: n, m, k
      real(wp), intent(inout) :: members(n, m)
      real(dp), intent(in) :: inflation, left(m, k), right(m, k)

      call apply_weights(members, inflation, left, transpose(right))
   end subroutine py_apply

   subroutine py_analyse(report, predicted, y, error, members, seed, step, options, points, rows, &
                         starts, sites, period, past, n, m, p, r, d, dv, dy, np, nl, ns, &
                         lag) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: step, n, m, p, r, d, dv, dy, np, nl, ns, lag
      integer(i8), intent(in) :: seed
      type(analysis_options_type), intent(in) :: options
      real(dp), intent(in) :: predicted(p, m), y(p), error(p, r)
      real(dp), target, intent(in) :: points(dv, np)
      integer(c_int), target, intent(in) :: rows(nl), starts(np + 1)
      real(dp), intent(in) :: sites(dy, ns), period(d)
      real(wp), intent(inout) :: members(n, m), past(n, m, lag)

      type(status_type) :: status
      type(observation_set) :: set
      type(scheme_type) :: chosen
      class(team_type), allocatable :: team
      real(dp) :: history(0, 2)

      call make_scheme(options, seed, places_type(points, rows, starts), sites, period, chosen)
      call join(report, n, team, status)
      if (failed(status)) return
      call prepare_observations(team, y, error, set, status, keep_matrix=d > 0)
      if (.not. failed(status)) then
         call analyse_members(chosen, step, predicted, set, members, past, history, report%kept, &
                              status)
      end if
      call publish(status, report, team)
   end subroutine py_analyse

   !> `report%count` is the number of distinct positions, which fill the start of their arrays.
   subroutine py_group_places(report, options, positions, period, found_points, found_rows, &
                              found_starts, n, k, d, dv) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n, k, d, dv
      type(analysis_options_type), intent(in) :: options
      real(dp), intent(in) :: positions(k, n), period(d)
      real(dp), intent(inout) :: found_points(dv, n)
      integer(c_int), intent(inout) :: found_rows(n), found_starts(n + 1)

      real(dp), allocatable :: points(:, :)
      integer, allocatable :: rows(:), starts(:)

      call group_places(options, d, positions, points, rows, starts)
      report%count = size(points, 2)
      found_points(:, :report%count) = points
      found_rows = rows
      found_starts(:size(starts)) = starts
      call publish(status_type(), report)
   end subroutine py_group_places

   !> Each observation's nearest variable, counted from 1, and its weight there.
   subroutine py_nearest(options, points, rows, starts, sites, period, nearest, closeness, d, dv, &
                         dy, np, nl, ns) bind(c)
      integer(c_int), intent(in) :: d, dv, dy, np, nl, ns
      type(analysis_options_type), intent(in) :: options
      real(dp), target, intent(in) :: points(dv, np)
      integer(c_int), target, intent(in) :: rows(nl), starts(np + 1)
      real(dp), intent(in) :: sites(dy, ns), period(d)
      integer(c_int), intent(out) :: nearest(ns)
      real(dp), intent(out) :: closeness(ns)

      type(scheme_type) :: chosen

      call make_scheme(options, 0_i8, places_type(points, rows, starts), sites, period, chosen)
      call nearest_variables(chosen%localization, nearest, closeness)
   end subroutine py_nearest

   !> Inflation and rotation, after an analysis that was made elsewhere.
   subroutine py_settle(members, prior, options, seed, step, history, n, m, nh) bind(c)
      integer(c_int), intent(in) :: step, n, m, nh
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: prior(n)
      type(analysis_options_type), intent(in) :: options
      integer(i8), intent(in) :: seed
      real(dp), intent(inout) :: history(nh, 2)

      type(scheme_type) :: chosen
      real(dp) :: none(m, 0)
      real(wp) :: past(n, m, 0)

      call make_scheme(options, seed, places_type(), none, [real(dp) ::], chosen)
      call apply_weights(members, chosen%inflation%factor, none, transpose(none))
      call finish_analysis(chosen, step, members, past, history, prior)
   end subroutine py_settle

   !> The draws that the ENKF's predictor makes from this step.
   subroutine py_add_noise(report, variances, noise, seed, step, members, n, m, nv, q) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: step, n, m, nv, q
      real(dp), intent(in) :: variances(nv)
      real(wp), intent(in) :: noise(n, q)
      integer(i8), intent(in) :: seed
      real(wp), intent(inout) :: members(n, m)

      type(status_type) :: status
      class(team_type), allocatable :: team

      call join(report, n, team, status)
      if (failed(status)) return
      call add_noise(team, members, variances, noise, stream_type(seed, step, model_noise))
      call publish(status, report, team)
   end subroutine py_add_noise

   !> The draws that its corrector makes at this step.
   subroutine py_perturbations(seed, step, draws, m, p) bind(c)
      integer(i8), intent(in) :: seed
      integer(c_int), intent(in) :: step, m, p
      real(dp), intent(inout) :: draws(p, m)

      draws = perturbations(enkf_method, stream_type(seed, step, observation_noise), p, m)
   end subroutine py_perturbations

   subroutine py_bound(members, minimum, maximum, raised, n, m) bind(c)
      integer(c_int), intent(in) :: n, m
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: minimum(n), maximum(n)
      integer(c_int), intent(out) :: raised(2)

      call bound_members(minimum, maximum, members, raised)
   end subroutine py_bound

   subroutine py_gather(members, periods, shares, n, m) bind(c)
      integer(c_int), intent(in) :: n, m
      real(wp), intent(inout) :: members(n, m)
      real(dp), intent(in) :: periods(n), shares(m)

      call gather_columns(periods, members, weights=shares)
   end subroutine py_gather

   subroutine py_draw(report, state, variances, noise, seed, members, n, m, nv, q) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n, m, nv, q
      real(wp), intent(in) :: state(n), noise(n, q)
      real(dp), intent(in) :: variances(nv)
      integer(i8), intent(in) :: seed
      real(wp), intent(out) :: members(n, m)

      type(status_type) :: status
      class(team_type), allocatable :: team

      call join(report, n, team, status)
      if (failed(status)) return
      call draw_members(team, state, variances, noise, seed, members)
      call publish(status, report, team)
   end subroutine py_draw

   !> Marks the rows and the columns of an n x n matrix that this rank holds.
   subroutine py_blocks(report, held, n) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n
      integer(c_int), intent(inout) :: held(n, 2)

      type(status_type) :: status
      class(team_type), allocatable :: team
      integer, allocatable :: rows(:), columns(:)

      call join(report, 0, team, status)
      if (failed(status)) return
      call team%blocks(n, rows, columns)
      held(rows, 1) = 1
      held(columns, 2) = 1
      call publish(status, report, team)
   end subroutine py_blocks

   !> The message names the MPI library that this extension is linked with.
   subroutine py_mpi_library(report) bind(c)
      type(report_type), intent(inout) :: report

      call publish(status_type(message=mpi_library()), report)
   end subroutine py_mpi_library

   subroutine py_reduce(report, root, modes, weights, n, m, nw) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: modes, n, m, nw
      real(wp), intent(inout) :: root(n, m)
      real(wp), intent(in) :: weights(nw)

      type(status_type) :: status
      class(team_type), allocatable :: team

      call join(report, n, team, status)
      if (failed(status)) return
      call rrsqrtkf_reduce(team, root, report%count, modes, weights, report%kept, status)
      call publish(status, report, team)
   end subroutine py_reduce

   !> The root replaces the first `report%count` columns of the covariance.
   subroutine py_factor(report, covariance, precision, n) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n
      real(dp), intent(inout) :: covariance(n, n)
      real(dp), intent(in) :: precision

      type(status_type) :: status
      real(dp), allocatable :: root(:, :)

      call checked_root(covariance, precision, root, status)
      if (.not. failed(status)) then
         report%count = size(root, 2)
         covariance(:, :size(root, 2)) = root
      end if
      call publish(status, report)
   end subroutine py_factor

   subroutine py_direct_correct(report, crossed, expected, y, estimate, covariance, n, p) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n, p
      real(dp), intent(inout) :: crossed(n, p), estimate(n), covariance(n, n)
      real(dp), intent(in) :: expected(p, p), y(p)

      type(status_type) :: status

      call direct_correct(crossed, expected, y, estimate, covariance, status)
      call publish(status, report)
   end subroutine py_direct_correct

   subroutine py_first_nonfinite(members, column, n, m) bind(c)
      integer(c_int), intent(in) :: n, m
      real(wp), intent(in) :: members(n, m)
      integer(c_int), intent(out) :: column

      column = first_nonfinite(members)
   end subroutine py_first_nonfinite

   subroutine py_copy(original, duplicate, n) bind(c)
      integer(c_int), intent(in) :: n
      real(wp), intent(in) :: original(n, 1)
      real(wp), intent(inout) :: duplicate(n, 1)

      call copy_columns(original, duplicate)
   end subroutine py_copy

   subroutine py_moments(members, mean, variance, n, m) bind(c)
      integer(c_int), intent(in) :: n, m
      real(wp), intent(in) :: members(n, m)
      real(wp), intent(out) :: mean(n), variance(n)

      call member_moments(members, mean, variance)
   end subroutine py_moments

   subroutine py_mode_variance(root, variance, n, m) bind(c)
      integer(c_int), intent(in) :: n, m
      real(wp), intent(in) :: root(n, m)
      real(wp), intent(out) :: variance(n)

      variance = real(mode_variance(root), wp)
   end subroutine py_mode_variance

end module pk_python_kernels
