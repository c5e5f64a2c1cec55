!> The large square and observation-space matrices, block-cyclic, through PBLAS and ScaLAPACK.
module pk_parallel_mpi_algebra
   use pk_linalg_cholesky, only: rank_tolerance, smallest_safe_pivot
   use pk_linalg_dense, only: mirror_lower
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_mpi_farm, only: farm_team
   use pk_parallel_mpi_pivoting, only: pivoted_root
   use pk_parallel_mpi_scalapack, only: grid_type, pdgeqrf, pdormqr, pdpotrf, pdsyrk, pdtran, &
                                        pdtrsm, plan_grid
   use pk_parallel_team, only: summed
   implicit none
   private

   type, extends(farm_team), public :: algebra_team
   contains
      procedure :: blocks, blocks_root, set_square, cholesky, solve_lower, svd
   end type algebra_team

contains

   subroutine blocks(self, n, rows, columns)
      class(algebra_team), intent(in) :: self
      integer, intent(in) :: n
      integer, allocatable, intent(out) :: rows(:), columns(:)

      type(grid_type) :: grid

      grid = plan_grid(self%message_team, n, tall=.false.)
      rows = grid%held(1, n)
      columns = grid%held(2, n)
   end subroutine blocks

   subroutine blocks_root(self, covariance, root, status, precision)
      class(algebra_team), intent(in) :: self
      real(dp), contiguous, intent(in) :: covariance(:, :)
      real(dp), allocatable, intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status
      real(dp), intent(in), optional :: precision

      type(grid_type) :: grid
      real(dp) :: rounding

      rounding = epsilon(rounding)
      if (present(precision)) rounding = precision
      grid = plan_grid(self%message_team, self%total, tall=.false.)
      call pivoted_root(grid, covariance, rank_tolerance(self%total, rounding), root, status)
   end subroutine blocks_root

   subroutine set_square(self, covariance, a, b)
      class(algebra_team), intent(in) :: self
      real(dp), contiguous, intent(out) :: covariance(:, :)
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)

      type(grid_type) :: grid

      grid = plan_grid(self%message_team, self%total, tall=.false.)
      call grid%start()
      covariance = 0
      call add_square(grid, covariance, a)
      call add_square(grid, covariance, b)
      call mirror(grid, covariance)
      call grid%finish()
   end subroutine set_square

   !> P <- P + A A^T in the lower triangle. A goes from rows to blocks a few columns at a time.
   subroutine add_square(grid, covariance, a)
      type(grid_type), intent(in) :: grid
      real(dp), contiguous, intent(inout) :: covariance(:, :)
      real(dp), intent(in) :: a(:, :)

      integer, parameter :: widest = 128
      real(dp), allocatable :: panel(:, :), own(:, :)
      integer :: n, first, k

      n = grid%team%total
      do first = 1, size(a, 2), widest
         k = min(widest, size(a, 2) - first + 1)
         panel = grid%team%whole(a(:, first:first + k - 1))
         own = panel(grid%held(1, n), grid%held(2, k))
         call pdsyrk("L", "N", n, k, 1.0_dp, own, 1, 1, grid%descriptor(n, k), 1.0_dp, covariance, &
                     1, 1, grid%descriptor(n, n))
      end do
   end subroutine add_square

   subroutine mirror(grid, covariance)
      type(grid_type), intent(in) :: grid
      real(dp), contiguous, intent(inout) :: covariance(:, :)

      integer :: layout(9), n, first, k, i, j

      n = grid%team%total
      layout = grid%descriptor(n, n)
      associate (rows => grid%held(1, n), columns => grid%held(2, n))
         do first = 1, n, grid%block
            k = min(grid%block, n - first + 1)
            i = findloc(rows, first, dim=1)
            j = findloc(columns, first, dim=1)
            if (min(i, j) > 0) call mirror_lower(covariance(i:i + k - 1, j:j + k - 1))
            if (first + k > n) exit
            call pdtran(k, n - first - k + 1, 1.0_dp, covariance, first + k, first, layout, &
                        0.0_dp, covariance, first, first + k, layout)
         end do
      end associate
   end subroutine mirror

   subroutine cholesky(self, matrix, factor)
      class(algebra_team), intent(in) :: self
      real(dp), intent(in) :: matrix(:, :)
      real(dp), allocatable, intent(out) :: factor(:, :)

      type(grid_type) :: grid
      integer, allocatable :: rows(:), columns(:)
      integer :: n, i, j, info

      n = size(matrix, 1)
      grid = plan_grid(self%message_team, n, tall=.false.)
      call self%blocks(n, rows, columns)
      factor = matrix(rows, columns)
      call grid%start()
      call pdpotrf("L", n, factor, 1, 1, grid%descriptor(n, n), info)
      call grid%finish()
      do j = 1, size(columns)
         i = findloc(rows, columns(j), dim=1)
         if (i == 0) cycle
         if (factor(i, j)**2 < smallest_safe_pivot*matrix(rows(i), rows(i))) info = 1
      end do
      if (self%anywhere(info /= 0)) deallocate (factor)
   end subroutine cholesky

   subroutine solve_lower(self, factor, b)
      class(algebra_team), intent(in) :: self
      real(dp), contiguous, intent(in) :: factor(:, :)
      real(dp), contiguous, intent(inout) :: b(:, :)

      type(grid_type) :: grid
      real(dp), allocatable :: own(:, :)
      integer :: n, k

      n = size(b, 1)
      k = size(b, 2)
      grid = plan_grid(self%message_team, n, tall=.false.)
      own = b(grid%held(1, n), grid%held(2, k))
      call grid%start()
      call pdtrsm("L", "L", "N", "N", n, k, 1.0_dp, factor, 1, 1, grid%descriptor(n, n), own, 1, &
                  1, grid%descriptor(n, k))
      call grid%finish()
      b = grid%assembled(n, k, own)
   end subroutine solve_lower

   !> A long matrix is Q R, with Q in blocks. Only the small R is then decomposed whole.
   subroutine svd(self, a, u, s, v, status, graded)
      class(algebra_team), intent(in) :: self
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: u(:, :), s(:), v(:, :)
      type(status_type), intent(inout) :: status
      logical, intent(in), optional :: graded

      integer, parameter :: shortest = 1024

      if (present(graded) .or. size(a) == 0 &
          .or. maxval(shape(a)) < max(shortest, 2*minval(shape(a)))) then
         call self%farm_team%svd(a, u, s, v, status, graded)
      else if (size(a, 1) > size(a, 2)) then
         call long_svd(self, a, u, s, v, status)
      else
         call long_svd(self, transpose(a), v, s, u, status)
      end if
   end subroutine svd

   subroutine long_svd(team, a, u, s, v, status)
      class(algebra_team), intent(in) :: team
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: u(:, :), s(:), v(:, :)
      type(status_type), intent(inout) :: status

      type(grid_type) :: grid
      real(dp), allocatable :: own(:, :), r(:, :), small(:, :), left(:, :), tau(:), work(:)
      integer, allocatable :: rows(:)
      integer :: layout(9), m, k, i, info

      m = size(a, 1)
      k = size(a, 2)
      grid = plan_grid(team%message_team, m, tall=.true.)
      rows = grid%held(1, m)
      own = a(rows, :)
      allocate (tau(k), work(grid%block*(size(rows) + k + 2*grid%block)))
      call grid%start()
      layout = grid%descriptor(m, k)
      call pdgeqrf(m, k, own, 1, 1, layout, tau, work, size(work), info)
      allocate (r(k, k), source=0.0_dp)
      do i = 1, count(rows <= k)
         r(rows(i), rows(i):) = own(i, rows(i):)
      end do
      call team%combine(summed, size(r), r)
      call team%farm_team%svd(r, small, s, v, status)
      if (.not. failed(status)) then
         allocate (left(size(rows), k), source=0.0_dp)
         left(:count(rows <= k), :) = small(pack(rows, rows <= k), :)
         call pdormqr("L", "N", m, k, k, own, 1, 1, layout, tau, left, 1, 1, layout, work, &
                      size(work), info)
         u = grid%assembled(m, k, left)
      end if
      call grid%finish()
   end subroutine long_svd

end module pk_parallel_mpi_algebra
