!> Gaussian draws for ensembles. A covariance is diag(variances) + root root^T; either may be empty.
module pk_analysis_sampling
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: initial_draw, standard_normals, stream_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_linalg_tall_update, only: add_combinations, block_rows, worth_threads
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: add_noise, draw_members

contains

   !> Torres (2010) eq. 46 and 54. The draws are centred, so their mean is the given state.
   subroutine draw_members(team, state, variances, root, seed, members)
      class(team_type), intent(in) :: team
      real(wp), intent(in) :: state(:)
      real(dp), intent(in) :: variances(:)
      real(wp), contiguous, intent(in) :: root(:, :)
      integer(i8), intent(in) :: seed
      real(wp), contiguous, intent(out) :: members(:, :)

      real(wp), allocatable :: mean(:), variance(:)
      integer :: j

      allocate (mean(size(state)), variance(size(state)))
      members = 0
      call add_noise(team, members, variances, root, stream_type(seed, 0, initial_draw))
      call member_moments(members, mean, variance)
      !$omp parallel do if (worth_threads(size(members, 1), size(members, 2)))
      do j = 1, size(members, 2)
         members(:, j) = state + (members(:, j) - mean)
      end do
   end subroutine draw_members

   !> Adds an independent draw to each member.
   subroutine add_noise(team, members, variances, root, stream, before)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), intent(in) :: variances(:)
      real(wp), contiguous, intent(in) :: root(:, :)
      type(stream_type), intent(in) :: stream
      integer, intent(in), optional :: before  !< members of the ensemble that come before these

      real(wp), allocatable :: mixture(:, :)
      real(dp), allocatable :: draw(:)
      integer :: first, skipped, j

      skipped = 0
      if (present(before)) skipped = before
      if (any(variances > 0)) call add_independent(team, members, variances, stream, skipped)
      if (size(root, 2) == 0) return

      ! The root's draws continue each member's sequence after those of the variances.
      first = 4*((merge(team%total, 0, size(variances) > 0) + 3)/4) + 1
      allocate (mixture(size(root, 2), size(members, 2)), draw(size(root, 2)))
      do j = 1, size(members, 2)
         call standard_normals(stream, skipped + j, first, draw)
         mixture(:, j) = real(draw, wp)
      end do
      call add_combinations(size(members, 1), members, root, mixture)
   end subroutine add_noise

   subroutine add_independent(team, members, variances, stream, skipped)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), intent(in) :: variances(:)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: skipped

      real(dp) :: draw(block_rows), deviation(block_rows)
      integer :: n, first, last, rows, j

      n = size(members, 1)
      !$omp parallel do private(draw, deviation, last, rows, j) &
      !$omp if (worth_threads(n, size(members, 2)))
      do first = 1, n, block_rows
         last = first + min(block_rows - 1, n - first)
         rows = last - first + 1
         deviation(:rows) = sqrt(variances(first:last))
         do j = 1, size(members, 2)
            call standard_normals(stream, skipped + j, team%before + first, draw(:rows))
            members(first:last, j) = members(first:last, j) + real(deviation(:rows)*draw(:rows), wp)
         end do
      end do
   end subroutine add_independent

end module pk_analysis_sampling
