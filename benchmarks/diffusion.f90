!> A light model, so that the filter's own costs show: twenty sweeps of diffusion.
! allow(procedure-not-in-module)
subroutine diffuse(l, n, x, status)
   use, intrinsic :: iso_fortran_env, only: real64
   implicit none
   integer, intent(in) :: l, n
   real(real64), intent(inout) :: x(n)
   integer, intent(inout) :: status

   integer :: sweep

   do sweep = 1, 20
      x(2:n - 1) = x(2:n - 1) + 0.2_real64*(x(:n - 2) - 2*x(2:n - 1) + x(3:))
   end do
end subroutine diffuse
