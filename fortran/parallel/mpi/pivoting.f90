!> The pivoted Cholesky factorization of a block-cyclic covariance. ScaLAPACK has none, and the EKF
!> needs one: its covariance is often singular. The pivots are those of LAPACK's dpstrf.
module pk_parallel_mpi_pivoting
   use pk_linalg_blas, only: dgemm
   use pk_linalg_cholesky, only: pivot_scales
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: check_allocation, failed, status_type
   use pk_parallel_mpi_scalapack, only: grid_type
   use pk_parallel_team, only: from_first, summed
   implicit none
   private
   public :: pivoted_root

   integer, parameter :: panel_width = 64

   !> The correlations that the columns found so far leave unexplained.
   type :: remainder_type
      real(dp), allocatable :: values(:, :)        !< its corner has this rank's rows and columns
      integer, allocatable :: rows(:), columns(:)  !< which have not been pivots
      real(dp), allocatable :: diagonal(:)         !< whole, and -1 at the pivots
   end type remainder_type

contains

   subroutine pivoted_root(grid, covariance, tolerance, root, status)
      type(grid_type), intent(in) :: grid
      real(dp), intent(in) :: covariance(:, :), tolerance
      real(dp), allocatable, intent(out) :: root(:, :)  !< this rank's rows
      type(status_type), intent(inout) :: status

      type(remainder_type) :: rest
      real(dp), allocatable :: panel(:, :), deviation(:)
      integer :: n, first, last, rank, found, j, stat

      n = grid%team%total
      first = grid%team%before + 1
      last = grid%team%before + grid%team%counts(grid%team%rank)
      allocate (rest%values, mold=covariance, stat=stat)
      if (stat == 0) allocate (root(last - first + 1, n), stat=stat)
      call check_allocation(stat, "the factorization of a covariance matrix", status)
      call grid%team%agree(status)
      if (failed(status)) return
      call correlate(grid, covariance, rest, deviation)

      allocate (panel(n, panel_width))
      rank = 0
      do
         call factor_panel(grid, rest, tolerance, panel, found)
         do j = 1, found
            root(:, rank + j) = panel(first:last, j)*deviation(first:last)
         end do
         rank = rank + found
         if (found < panel_width) exit
         call subtract_panel(rest, panel)
      end do
      deallocate (rest%values)
      if (rank < n) root = root(:, :rank)
   end subroutine pivoted_root

   subroutine correlate(grid, covariance, rest, deviation)
      type(grid_type), intent(in) :: grid
      real(dp), intent(in) :: covariance(:, :)
      type(remainder_type), intent(inout) :: rest
      real(dp), allocatable, intent(out) :: deviation(:)

      real(dp) :: variances(grid%team%total)
      real(dp), allocatable :: inverse(:)
      integer :: i, j

      rest%rows = grid%held(1, size(variances))
      rest%columns = grid%held(2, size(variances))
      variances = 0
      do j = 1, size(rest%columns)
         i = findloc(rest%rows, rest%columns(j), dim=1)
         if (i > 0) variances(rest%columns(j)) = covariance(i, j)
      end do
      call grid%team%combine(summed, size(variances), variances)
      call pivot_scales(variances, .true., deviation, inverse, rest%diagonal)
      do j = 1, size(rest%columns)
         rest%values(:, j) = covariance(:, j)*inverse(rest%rows)*inverse(rest%columns(j))
      end do
   end subroutine correlate

   !> The next columns of the root, whole on every rank. It finds fewer where the rank ends.
   subroutine factor_panel(grid, rest, tolerance, panel, found)
      type(grid_type), intent(in) :: grid
      type(remainder_type), intent(inout) :: rest
      real(dp), intent(in) :: tolerance
      real(dp), contiguous, intent(out) :: panel(:, :)
      integer, intent(out) :: found

      real(dp) :: column(size(panel, 1)), height
      integer :: pivot, j

      do found = 0, size(panel, 2) - 1
         pivot = maxloc(rest%diagonal, dim=1)
         if (.not. rest%diagonal(pivot) > tolerance) pivot = 0
         pivot = nint(grid%team%over(from_first, real(pivot, dp)))
         if (pivot == 0) return
         column = 0
         j = findloc(rest%columns, pivot, dim=1)
         if (j > 0) column(rest%rows) = rest%values(:size(rest%rows), j)
         call grid%team%combine(summed, size(column), column)

         height = sqrt(rest%diagonal(pivot))
         column = (column - matmul(panel(:, :found), panel(pivot, :found)))/height
         where (rest%diagonal <= -1) column = 0
         column(pivot) = height
         rest%diagonal = rest%diagonal - column**2
         rest%diagonal(pivot) = -1
         panel(:, found + 1) = column
      end do
   end subroutine factor_panel

   !> The pivots' rows and columns are dropped first, so the products shrink as the work goes on.
   subroutine subtract_panel(rest, panel)
      type(remainder_type), intent(inout) :: rest
      real(dp), intent(in) :: panel(:, :)

      integer, allocatable :: rows(:), columns(:)
      integer :: i

      rows = pack([(i, i=1, size(rest%rows))], rest%diagonal(rest%rows) > -1)
      columns = pack([(i, i=1, size(rest%columns))], rest%diagonal(rest%columns) > -1)
      do i = 1, size(columns)
         rest%values(:size(rows), i) = rest%values(rows, columns(i))
      end do
      rest%rows = rest%rows(rows)
      rest%columns = rest%columns(columns)
      if (min(size(rows), size(columns)) == 0) return
      call dgemm("N", "T", size(rows), size(columns), size(panel, 2), -1.0_dp, panel(rest%rows, &
                 :), size(rows), panel(rest%columns, :), size(columns), 1.0_dp, rest%values, &
                 size(rest%values, 1))
   end subroutine subtract_panel

end module pk_parallel_mpi_pivoting
