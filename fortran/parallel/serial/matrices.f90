!> Products and LU factors of whole matrices, by BLAS and LAPACK, for a build without MPI.
!> mpi/matrices.f90 has the same routines on ScaLAPACK, and explains their arguments.
module pk_parallel_matrices
   use pk_linalg_blas, only: dgemm
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: open_grid, close_grid, multiply, solve_by_lu

   interface
      subroutine dgetrf(m, n, a, lda, pivots, info)
         import :: dp
         implicit none
         integer, intent(in) :: m, n, lda
         real(dp), intent(inout) :: a(lda, *)
         integer, intent(out) :: pivots(*), info
      end subroutine dgetrf

      subroutine dgetrs(trans, n, columns, a, lda, pivots, b, ldb, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: trans
         integer, intent(in) :: n, columns, lda, ldb, pivots(*)
         real(dp), intent(in) :: a(lda, *)
         real(dp), intent(inout) :: b(ldb, *)
         integer, intent(out) :: info
      end subroutine dgetrs
   end interface

contains

   subroutine open_grid(extent, place, context, comm)
      integer, intent(out) :: extent(2), place(2), context
      integer, intent(in), optional :: comm

      extent = 1
      place = 0
      context = 0
   end subroutine open_grid

   !> One process has opened nothing.
   subroutine close_grid(context)
      integer, intent(in) :: context
   end subroutine close_grid

   subroutine multiply(form, alpha, a, b, c, comm)
      character(len=2), intent(in) :: form
      real(dp), intent(in) :: alpha
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)
      real(dp), contiguous, intent(inout) :: c(:, :)
      integer, intent(in), optional :: comm

      integer :: inner

      inner = size(a, merge(2, 1, form(1:1) == "N"))
      call dgemm(form(1:1), form(2:2), size(c, 1), size(c, 2), inner, alpha, a, size(a, 1), b, &
                 size(b, 1), 1.0_dp, c, size(c, 1))
   end subroutine multiply

   subroutine solve_by_lu(a, pivots, b, zero_pivot, comm)
      real(dp), contiguous, intent(inout) :: a(:, :), b(:, :)
      integer, intent(out) :: pivots(minval(shape(a))), zero_pivot
      integer, intent(in), optional :: comm

      integer :: m, info

      m = size(a, 1)
      call dgetrf(m, size(a, 2), a, m, pivots, zero_pivot)
      if (zero_pivot > 0 .or. size(b) == 0) return
      call dgetrs("N", m, size(b, 2), a, m, pivots, b, m, info)
   end subroutine solve_by_lu

end module pk_parallel_matrices
