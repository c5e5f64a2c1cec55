!> The EKF's covariance between the caller's rows, (own rows, n), and the filter's blocks.
module pk_api_covariance
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use pk_api_arguments, only: require, take_matrix
   use pk_linalg_cholesky, only: indefinite, misfit_tolerance
   use pk_linalg_kinds, only: dp, state_epsilon, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_team, only: summed, team_type
   implicit none
   private
   public :: take_covariance, return_covariance

contains

   subroutine take_covariance(team, own, covariance, blocks, status)
      class(team_type), intent(in) :: team
      integer, intent(in) :: own  !< rows
      real(wp), intent(in) :: covariance(:, :)
      real(dp), allocatable, intent(out) :: blocks(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: column(:, :), deviation(:), root(:, :), rebuilt(:, :)
      integer, allocatable :: rows(:), columns(:)
      real(dp) :: tolerance
      integer :: j, place

      if (team%size == 1) then
         call take_matrix(own, covariance, "covariance", blocks, status)
         return
      end if
      call require(all(shape(covariance) == [own, team%total]) .and. team%total > 0, &
                   "covariance must have this rank's rows, and all columns", status)
      call require(all(ieee_is_finite(covariance)), "covariance has NaN or infinity", status)
      call team%agree(status)
      if (failed(status)) return
      call team%blocks(team%total, rows, columns)
      allocate (blocks(size(rows), size(columns)), deviation(team%total))
      do j = 1, team%total
         column = team%whole(real(covariance(:, j:j), dp))
         deviation(j) = sqrt(abs(column(j, 1)))
         place = findloc(columns, j, dim=1)
         if (place > 0) blocks(:, place) = column(rows, 1)
      end do

      call team%blocks_root(blocks, root, status, state_epsilon)
      if (failed(status)) return
      allocate (rebuilt, mold=blocks)
      call team%set_square(rebuilt, root, root(:, :0))
      tolerance = misfit_tolerance(team%total, state_epsilon)
      do j = 1, size(columns)
         call require(all(abs(rebuilt(:, j) - blocks(:, j)) &
                          <= tolerance*deviation(rows)*deviation(columns(j))), &
                      "covariance is not symmetric, or "//indefinite, status)
      end do
      call team%agree(status)
      if (size(root, 2) < team%total .and. wp /= dp) call move_alloc(rebuilt, blocks)
   end subroutine take_covariance

   subroutine return_covariance(team, blocks, covariance)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: blocks(:, :)
      real(wp), intent(out) :: covariance(:, :)

      real(dp) :: column(team%total)
      integer, allocatable :: rows(:), columns(:)
      integer :: j, place

      call team%blocks(team%total, rows, columns)
      do j = 1, team%total
         column = 0
         place = findloc(columns, j, dim=1)
         if (place > 0) column(rows) = blocks(:, place)
         call team%combine(summed, team%total, column)
         covariance(:, j) = real(column(team%before + 1:team%before + size(covariance, 1)), wp)
      end do
   end subroutine return_covariance

end module pk_api_covariance
