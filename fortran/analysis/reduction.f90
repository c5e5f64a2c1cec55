!> Rank reduction, Torres (2010) eq. 45: keep the leading singular vectors of diag(weights) S.
!>
!> An analysis factor is the forecast factor times a small matrix T. One Gram pass gives a small F
!> with the same singular values as S, and the reduction of S T is then read off F T. So the tall
!> array is read once for the Gram matrix and rewritten once, with T and the reduction together.
module pk_analysis_reduction
   use pk_linalg_cholesky, only: covariance_root
   use pk_linalg_dense, only: centred_rows, row_squares, scaled_columns, times
   use pk_linalg_kinds, only: dp, state_epsilon, wp
   use pk_linalg_status, only: fail, failed, numerical_failure, status_type
   use pk_linalg_tall_sums, only: gram_matrix, weighted_rows
   use pk_linalg_tall_update, only: update_modes
   use pk_parallel_team, only: largest, summed, team_type
   implicit none
   private
   public :: small_factor, leading_directions, absorb_variances, sampled_rows, tally_worst_loss

contains

   !> F, with at most m rows, such that F^T F = A^T diag(weights)^2 A.
   subroutine small_factor(team, x, weights, centre, factor, status)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(in) :: x(:, :), weights(:)
      logical, intent(in) :: centre  !< A is X less its row means, or else X itself
      real(dp), allocatable, intent(out) :: factor(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: gram(:, :), root(:, :)

      if (team%total <= size(x, 2)) then
         allocate (factor(size(x, 1), size(x, 2)))
         call weighted_rows(x, 1, size(x, 1), weights, centre, factor)
         factor = team%whole(factor)
         return
      end if
      gram = gram_matrix(x, weights, centre)
      call team%combine(summed, size(gram), gram)
      if (all(abs(gram) <= huge(gram))) then
         call covariance_root(gram, root, status)
      else
         call fail(status, numerical_failure, "the variance overflowed. Rescale the state")
      end if
      call team%agree(status)
      if (.not. failed(status)) call team%share(root)
      if (.not. failed(status)) factor = transpose(root)
   end subroutine small_factor

   !> The right singular vectors of F for its `modes` largest values, or for all if it has fewer.
   subroutine leading_directions(team, factor, modes, directions, kept, status)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: factor(:, :)
      integer, intent(in) :: modes
      real(dp), allocatable, intent(out) :: directions(:, :)
      real(dp), intent(inout) :: kept  !< multiplied by their share of the weighted variance
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: u(:, :), s(:), v(:, :)
      integer :: k

      call team%svd(factor, u, s, v, status)
      if (failed(status)) return
      k = min(modes, size(s))
      directions = v(:, :k)
      status%tally%dropped = status%tally%dropped + sum(s(k + 1:)**2)
      if (any(s > 0)) kept = kept*sum((s(:k)/s(1))**2)/sum((s/s(1))**2)
   end subroutine leading_directions

   !> This rank's part of a few hundred variables that stand for all. The last ones are always
   !> among them, since parameters in other units are usually appended there.
   function sample(team, rows) result(chosen)
      class(team_type), intent(in) :: team
      integer, intent(in) :: rows
      integer, allocatable :: chosen(:)

      integer, parameter :: evenly = 256, last = 64
      integer :: stride, tail, i

      stride = team%total/evenly + 1
      tail = max(team%total - last, 0)
      chosen = [(i, i=1, tail, stride), (i, i=tail + 1, team%total)] - team%before
      chosen = pack(chosen, chosen >= 1 .and. chosen <= rows)
   end function sample

   !> Those variables' rows of X, or with `centre` of its anomalies.
   function sampled_rows(team, x, centre) result(rows)
      class(team_type), intent(in) :: team
      real(wp), intent(in) :: x(:, :)
      logical, intent(in) :: centre
      real(dp), allocatable :: rows(:, :)

      rows = real(x(sample(team, size(x, 1)), :), dp)
      if (centre) rows = centred_rows(rows)
   end function sampled_rows

   !> The share that is kept of the sum of variances hides a variable in a small unit, which can
   !> lose all of its own. The arguments are the variances of the sampled variables.
   subroutine tally_worst_loss(team, forecast, before, after, status)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: forecast(:), before(:), after(:)  !< the last two: of the reduction
      type(status_type), intent(inout) :: status

      real(dp) :: loss

      ! What an exact observation leaves of a variance is rounding, and no loss.
      loss = maxval(1 - after/max(before, tiny(loss)), mask=before > 100*state_epsilon*forecast)
      status%tally%worst_loss = max(status%tally%worst_loss, team%over(largest, loss))
   end subroutine tally_worst_loss

   !> S S^T <- S S^T + Pi D Pi^T, where Pi projects on the span of the modes.
   !> A diagonal D would need a column for each variable. For D = q I this is what adding them all
   !> and reducing again would give.
   subroutine absorb_variances(team, modes, columns, variances, weights, kept, status)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: modes(:, :)
      integer, intent(inout) :: columns
      real(dp), intent(in) :: variances(:)
      real(wp), contiguous, intent(in) :: weights(:)
      real(dp), intent(inout) :: kept  !< multiplied by the share of S S^T + D that is kept
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: factor(:, :), u(:, :), s(:), v(:, :), basis(:, :), inside(:, :)
      real(dp), allocatable :: root(:, :), metric(:), noise(:, :), rows(:, :), wanted(:)
      real(dp) :: added
      integer :: r, j

      if (columns == 0) then
         kept = 0
         return
      end if
      call small_factor(team, modes(:, :columns), weights, .false., factor, status)
      if (.not. failed(status)) call team%svd(factor, u, s, v, status)
      if (failed(status)) return
      allocate (metric(size(variances)), source=1.0_dp)
      if (size(weights) > 0) metric = real(weights, dp)**2

      ! diag(weights) S basis has orthonormal columns.
      r = count(s > max(100*state_epsilon, 10*sqrt(epsilon(s)))*maxval(s))
      basis = scaled_columns(v(:, :r), 1/s(:r))
      noise = gram_matrix(modes(:, :columns), real(metric*sqrt(variances), wp), .false.)
      call team%combine(summed, size(noise), noise)
      inside = times(basis, times(noise, basis, "NN"), "TN")
      do j = 1, r
         inside(j, j) = inside(j, j) + s(j)**2
      end do
      call covariance_root(inside, root, status)
      call team%agree(status)
      if (failed(status)) return
      call team%share(root)
      added = team%over(summed, sum(metric*variances))
      kept = kept*sum(root**2)/max(sum(s**2) + added, tiny(kept))
      status%tally%dropped = status%tally%dropped + max(sum(s**2) + added - sum(root**2), 0.0_dp)
      root = times(basis, root, "NN")
      rows = sampled_rows(team, modes(:, :columns), .false.)
      wanted = row_squares(rows) + variances(sample(team, size(variances)))
      call tally_worst_loss(team, wanted, wanted, row_squares(times(rows, root, "NN")), status)
      call update_modes(size(modes, 1), columns, modes, root)
      columns = size(root, 2)
   end subroutine absorb_variances

end module pk_analysis_reduction
