!> Rank reduction, Torres (2010) eq. 45: keep the leading singular vectors of diag(weights) S.
!>
!> An analysis factor is the forecast factor times a small matrix T. One Gram pass gives a small F
!> with the same singular values as S, and the reduction of S T is then read off F T. So the tall
!> array is read once for the Gram matrix and rewritten once, with T and the reduction together.
module pk_analysis_reduction
   use pk_linalg_cholesky, only: covariance_root
   use pk_linalg_dense, only: scaled_columns, times
   use pk_linalg_kinds, only: dp, state_epsilon, wp
   use pk_linalg_status, only: fail, failed, numerical_failure, status_type
   use pk_linalg_tall_sums, only: gram_matrix, weighted_rows
   use pk_linalg_tall_update, only: update_modes
   use pk_parallel_team, only: summed, team_type
   implicit none
   private
   public :: small_factor, leading_directions, absorb_variances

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
      if (any(s > 0)) kept = kept*sum((s(:k)/s(1))**2)/sum((s/s(1))**2)
   end subroutine leading_directions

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
      real(dp), allocatable :: root(:, :), metric(:), noise(:, :)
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
      call update_modes(size(modes, 1), columns, modes, times(basis, root, "NN"))
      columns = size(root, 2)
   end subroutine absorb_variances

end module pk_analysis_reduction
