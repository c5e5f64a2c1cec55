!> The routines of small_factoring.c. They keep a copy of their matrix on the stack.
module pk_linalg_small_factors
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: small_cholesky, small_triangularize, sequential_weights

   integer, parameter, public :: most_small_values = 2**14  !< in the matrix of any of them

   interface
      logical(c_bool) function small_cholesky(n, covariance, safe, root) &
         bind(c, name="pk_small_cholesky")
         import :: c_bool, c_int, dp
         implicit none
         integer(c_int), value, intent(in) :: n
         real(dp), intent(in) :: covariance(n, n)
         real(dp), value, intent(in) :: safe
         real(dp), intent(inout) :: root(n, n)
      end function small_cholesky

      logical(c_bool) function small_triangularize(rows, columns, matrix) &
         bind(c, name="pk_small_triangularize")
         import :: c_bool, c_int, dp
         implicit none
         integer(c_int), value, intent(in) :: rows, columns
         real(dp), intent(inout) :: matrix(rows, columns)
      end function small_triangularize

      real(dp) function sequential_weights(p, m, seen, scored, shift, transform) &
         bind(c, name="pk_sequential_weights")
         import :: c_bool, c_int, dp
         implicit none
         integer(c_int), value, intent(in) :: p, m
         real(dp), intent(in) :: seen(p, m + 1)
         logical(c_bool), value, intent(in) :: scored
         real(dp), intent(out) :: shift(m), transform(m, m)
      end function sequential_weights
   end interface

end module pk_linalg_small_factors
