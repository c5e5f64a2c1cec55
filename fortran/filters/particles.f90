!> The passes of a particle filter. Its weights are the same on all ranks, and sum to 1.
module pk_filters_particles
   use pk_analysis_sampling, only: add_noise
   use pk_analysis_whitening, only: has_exact, observation_set, whiten
   use pk_filters_periods, only: nearest_branch
   use pk_linalg_dense, only: row_squares, triangular_root
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: jitter_draw, resampling_draw, standard_normals, stream_type
   use pk_linalg_status, only: bad_input, fail, status_type
   use pk_linalg_tall_update, only: block_rows, worth_threads
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: particle_densities, weighted_moments, resample

contains

   !> log N(y; h(x), R) for each particle. The set must have been asked for its density.
   subroutine particle_densities(set, predicted, periods, densities, status)
      type(observation_set), intent(in) :: set
      real(dp), intent(in) :: predicted(:, :), periods(:)
      real(dp), intent(out) :: densities(:)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: misfits(:, :), noisy(:, :), exact(:, :)
      integer :: j

      if (has_exact(set)) then
         call fail(status, bad_input, "no particle can meet an exact observation. Give it an " &
                   //"error above zero", observation=set%order(set%noisy + 1))
         return
      end if
      allocate (misfits, mold=predicted)
      do j = 1, size(predicted, 2)
         misfits(:, j) = set%values - predicted(:, j)
         where (periods > 0)
            misfits(:, j) = nearest_branch(real(misfits(:, j), wp), 0.0_dp, periods)
         end where
      end do
      call whiten(set, misfits, noisy, exact)
      densities = set%log_peak - sum(noisy**2, dim=1)/2
   end subroutine particle_densities

   !> The variance is divided by 1 - sum(w^2), which for equal weights is the ensemble's m - 1.
   subroutine weighted_moments(members, weights, mean, variance)
      real(wp), contiguous, intent(in) :: members(:, :)
      real(dp), intent(in) :: weights(:)
      real(wp), intent(out) :: mean(:), variance(:)

      real(dp) :: total(block_rows), squares(block_rows), departures(block_rows), freedom
      integer :: n, heaviest, first, last, rows, j

      n = size(members, 1)
      heaviest = maxloc(weights, dim=1)  ! departures from it are small, and keep their digits
      freedom = unshared(weights)
      !$omp parallel do private(total, squares, departures, last, rows, j) &
      !$omp if (worth_threads(n, size(members, 2)))
      do first = 1, n, block_rows
         last = first + min(block_rows - 1, n - first)
         rows = last - first + 1
         total(:rows) = 0
         squares(:rows) = 0
         do j = 1, size(members, 2)
            departures(:rows) = real(members(first:last, j), dp) - members(first:last, heaviest)
            total(:rows) = total(:rows) + weights(j)*departures(:rows)
            squares(:rows) = squares(:rows) + weights(j)*departures(:rows)**2
         end do
         mean(first:last) = real(members(first:last, heaviest) + total(:rows), wp)
         variance(first:last) = real(max(squares(:rows) - total(:rows)**2, 0.0_dp)/freedom, wp)
      end do
   end subroutine weighted_moments

   !> 1 - sum(w^2), with its digits where one weight is nearly all.
   pure real(dp) function unshared(weights)
      real(dp), intent(in) :: weights(:)

      real(dp) :: others(size(weights))

      others = weights
      others(maxloc(weights, dim=1)) = 0
      unshared = max(sum(others)*(2 - sum(others)) - sum(others**2), tiny(1.0_dp))
   end function unshared

   !> Systematic resampling. A particle that is drawn keeps its place, and its further copies take
   !> the places of those that are not. Each of those copies gets a jitter: see `jitter_root`.
   !> With `jitter_weights` of zero there is none.
   subroutine resample(team, members, weights, jitter_weights, bandwidths, coming, seed, step)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), intent(in) :: weights(:), jitter_weights(:), bandwidths(:), coming(:)
      integer(i8), intent(in) :: seed
      integer, intent(in) :: step

      real(wp), allocatable :: root(:, :), copies(:, :)
      integer, allocatable :: vacant(:), parents(:)
      integer :: counts(size(weights)), j, k

      counts = systematic_counts(weights, stream_type(seed, step, resampling_draw))
      vacant = pack([(j, j=1, size(weights))], counts == 0)
      parents = [((j, k=2, counts(j)), j=1, size(weights))]
      copies = members(:, parents)
      if (any(jitter_weights > 0)) then
         root = jitter_root(team, members, jitter_weights, bandwidths, coming)
         call add_noise(team, copies, [real(dp) ::], root, stream_type(seed, step, jitter_draw))
      end if
      members(:, vacant) = copies
   end subroutine resample

   !> How many of the points (u + k) / m, for one uniform u, fall on each weight.
   function systematic_counts(weights, stream) result(counts)
      real(dp), intent(in) :: weights(:)
      type(stream_type), intent(in) :: stream
      integer :: counts(size(weights))

      real(dp) :: normal(1), offset, below
      integer :: m, passed, j

      m = size(weights)
      call standard_normals(stream, 1, 1, normal)
      offset = erfc(normal(1)/sqrt(2.0_dp))/2
      below = 0
      passed = 0
      do j = 1, m
         below = below + weights(j)
         counts(j) = min(ceiling(m*below - offset), m) - passed
         passed = passed + counts(j)
      end do
      j = maxloc(weights, dim=1)
      counts(j) = counts(j) + m - passed  ! which only rounding can leave over
   end function systematic_counts

   !> The bandwidths times a root of the weighted covariance. The model's error parts the copies
   !> too, so each variable gets only the variance that its `coming` one leaves to be added.
   function jitter_root(team, members, weights, bandwidths, coming) result(root)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(in) :: members(:, :)
      real(dp), intent(in) :: weights(:), bandwidths(:), coming(:)
      real(wp), allocatable :: root(:, :)

      real(wp) :: mean(size(members, 1)), variance(size(members, 1))
      real(dp), allocatable :: modes(:, :), wanted(:), shares(:)
      integer :: j

      call weighted_moments(members, weights, mean, variance)
      allocate (modes(size(members, 1), size(members, 2)))
      shares = sqrt(weights/unshared(weights))
      do j = 1, size(members, 2)
         modes(:, j) = shares(j)*bandwidths*(real(members(:, j), dp) - mean)
      end do
      if (team%total < size(members, 2)) then
         modes = triangular_root(team%whole(modes))
         call team%share(modes)
         modes = modes(team%before + 1:team%before + size(members, 1), :)
      end if
      wanted = max(row_squares(modes), tiny(1.0_dp))
      root = real(modes*spread(sqrt(1 - min(coming, wanted)/wanted), 2, size(modes, 2)), wp)
   end function jitter_root

end module pk_filters_particles
