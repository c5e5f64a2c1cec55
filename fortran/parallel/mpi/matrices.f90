!> Products and LU factors of matrices that are whole on every rank, by PBLAS and ScaLAPACK.
!> No matrix is empty. Without `comm`, this rank works alone.
module pk_parallel_matrices
   use mpi, only: mpi_comm_self
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: status_type
   use pk_parallel_mpi_messages, only: message_team
   use pk_parallel_mpi_scalapack, only: grid_type, plan_grid
   implicit none
   private
   public :: open_grid, close_grid, multiply, solve_by_lu

   interface
      subroutine pdgemm(transa, transb, m, n, k, alpha, a, ia, ja, desca, b, ib, jb, descb, beta, &
                        c, ic, jc, descc)
         import :: dp
         implicit none
         character(len=1), intent(in) :: transa, transb
         integer, intent(in) :: m, n, k, ia, ja, desca(9), ib, jb, descb(9), ic, jc, descc(9)
         real(dp), intent(in) :: alpha, beta, a(*), b(*)
         real(dp), intent(inout) :: c(*)
      end subroutine pdgemm

      subroutine pdgetrf(m, n, a, ia, ja, desca, pivots, info)
         import :: dp
         implicit none
         integer, intent(in) :: m, n, ia, ja, desca(9)
         real(dp), intent(inout) :: a(*)
         integer, intent(out) :: pivots(*), info
      end subroutine pdgetrf

      subroutine pdgetrs(trans, n, columns, a, ia, ja, desca, pivots, b, ib, jb, descb, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: trans
         integer, intent(in) :: n, columns, ia, ja, desca(9), pivots(*), ib, jb, descb(9)
         real(dp), intent(in) :: a(*)
         real(dp), intent(inout) :: b(*)
         integer, intent(out) :: info
      end subroutine pdgetrs
   end interface

contains

   !> A BLACS grid that stays open, for a program's own calls of ScaLAPACK.
   subroutine open_grid(extent, place, context, comm)
      integer, intent(out) :: extent(2), place(2), context
      integer, intent(in), optional :: comm

      type(grid_type) :: grid

      grid = started_grid(1, .false., comm)
      extent = grid%extent
      place = grid%place
      context = grid%context
      call grid%team%release()  ! BLACS has made its own communicators
   end subroutine open_grid

   subroutine close_grid(context)
      integer, intent(in) :: context

      type(grid_type) :: grid

      grid%context = context
      call grid%finish()
   end subroutine close_grid

   !> The squarest grid for a matrix of n rows, or one that keeps each column on a single rank.
   type(grid_type) function started_grid(n, has_whole_columns, comm) result(grid)
      integer, intent(in) :: n
      logical, intent(in) :: has_whole_columns
      integer, intent(in), optional :: comm

      type(message_team) :: team
      type(status_type) :: status  ! a team with no rows cannot fail
      integer :: ranks

      ranks = mpi_comm_self
      if (present(comm)) ranks = comm
      call team%connect(ranks, 0, status)
      grid = plan_grid(team, n, tall=has_whole_columns)
      if (has_whole_columns) then
         grid%extent = grid%extent([2, 1])
         grid%place = grid%place([2, 1])
      end if
      call grid%start()
   end function started_grid

   subroutine end_grid(grid)
      type(grid_type), intent(inout) :: grid

      call grid%finish()
      call grid%team%release()
   end subroutine end_grid

   function own_blocks(grid, matrix) result(own)
      type(grid_type), intent(in) :: grid
      real(dp), intent(in) :: matrix(:, :)
      real(dp), allocatable :: own(:, :)

      own = matrix(grid%held(1, size(matrix, 1)), grid%held(2, size(matrix, 2)))
   end function own_blocks

   !> C <- alpha op(A) op(B) + C, where `form` has N or T for each of A and B.
   subroutine multiply(form, alpha, a, b, c, comm)
      character(len=2), intent(in) :: form
      real(dp), intent(in) :: alpha
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)
      real(dp), contiguous, intent(inout) :: c(:, :)
      integer, intent(in), optional :: comm

      type(grid_type) :: grid
      real(dp), allocatable :: own(:, :)
      integer :: m, n, inner

      m = size(c, 1)
      n = size(c, 2)
      inner = size(a, merge(2, 1, form(1:1) == "N"))
      grid = started_grid(max(m, n), .false., comm)
      own = own_blocks(grid, c)
      call pdgemm(form(1:1), form(2:2), m, n, inner, alpha, &
                  own_blocks(grid, a), 1, 1, grid%descriptor(size(a, 1), size(a, 2)), &
                  own_blocks(grid, b), 1, 1, grid%descriptor(size(b, 1), size(b, 2)), &
                  1.0_dp, own, 1, 1, grid%descriptor(m, n))
      c = grid%assembled(m, n, own)
      call end_grid(grid)
   end subroutine multiply

   !> A <- its LU factors and, unless B has no columns or A is singular, B <- A^-1 B.
   !> With whole columns, tied pivots are chosen as in LAPACK and every rank knows them all.
   subroutine solve_by_lu(a, pivots, b, zero_pivot, comm)
      real(dp), contiguous, intent(inout) :: a(:, :), b(:, :)
      integer, intent(out) :: pivots(minval(shape(a)))
      integer, intent(out) :: zero_pivot  !< the first, or 0 if there is none
      integer, intent(in), optional :: comm

      type(grid_type) :: grid
      real(dp), allocatable :: factors(:, :), solution(:, :)
      integer, allocatable :: swaps(:)
      integer :: m, n, k, i, info

      m = size(a, 1)
      n = size(a, 2)
      k = size(b, 2)
      grid = started_grid(n, .true., comm)
      factors = own_blocks(grid, a)
      allocate (swaps(m + grid%block))
      call pdgetrf(m, n, factors, 1, 1, grid%descriptor(m, n), swaps, info)
      a = grid%assembled(m, n, factors)
      pivots = swaps(:size(pivots))
      zero_pivot = findloc([(a(i, i) == 0, i=1, size(pivots))], .true., dim=1)
      if (zero_pivot == 0 .and. k > 0) then
         solution = own_blocks(grid, b)
         call pdgetrs("N", n, k, factors, 1, 1, grid%descriptor(n, n), swaps, solution, 1, 1, &
                      grid%descriptor(n, k), info)
         b = grid%assembled(n, k, solution)
      end if
      call end_grid(grid)
   end subroutine solve_by_lu

end module pk_parallel_matrices
