!> The pure Fortran side of coupling.py. It prints its seconds, and the sum of its last mean.
module instruments
   use pykalman900, only: wp => pk_real
   implicit none
   public

   interface
      subroutine diffuse(l, n, x, status)
         import :: wp
         implicit none
         integer, intent(in) :: l, n
         real(wp), intent(inout) :: x(n)
         integer, intent(inout) :: status
      end subroutine diffuse
   end interface

contains

   subroutine observe(l, n, p, x, hx, status)
      integer, intent(in) :: l, n, p
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: hx(p)
      integer, intent(inout) :: status

      hx = x(1:n:n/p)
   end subroutine observe

end module instruments

program main
   use, intrinsic :: iso_fortran_env, only: int64
   use instruments, only: diffuse, observe, wp
   use pykalman900, only: pk_draw, pk_enkf_correct, pk_enkf_predict, pk_moments
   implicit none

   integer, parameter :: n = 100000, m = 50, p = 100, steps = 20
   real(wp), allocatable :: members(:, :), ones(:), mean(:), variance(:)
   integer(int64) :: start, finish, rate
   integer :: l, status

   allocate (members(n, m), mean(n), variance(n))
   allocate (ones(n), source=1.0_wp)
   call pk_draw(0*ones, members, 1, status, variances=ones)
   call system_clock(start, rate)
   do l = 1, steps
      call pk_enkf_predict(diffuse, l - 1, members, 1, status, variances=ones/100)
      call pk_enkf_correct(observe, l, members, 1, ones(:p), status, variances=ones(:p))
      call pk_moments(members, mean, variance, status)
   end do
   call system_clock(finish)
   print *, real(finish - start, wp)/rate, sum(mean)
end program main
