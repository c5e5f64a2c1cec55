module coupling  ! All that the filter needs to know: advance the state, and observe it.
   use pykalman900, only: wp => pk_real
   implicit none
   public
contains
   subroutine step(l, n, x, status)  ! Call your model here. This one moves a wave around a ring.
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      integer, intent(inout) :: status  ! set it to report a failure
      x = cshift(x, -1)
   end subroutine step

   subroutine observe(l, n, p, x, hx, status)  ! What the p instruments would read.
      integer, intent(in) :: l, n, p
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: hx(p)
      integer, intent(inout) :: status
      hx = x(1:n:n/p)
   end subroutine observe
end module coupling

program main
   use coupling, only: observe, step, wp
   use pykalman900, only: pk_draw, pk_enkf_correct, pk_enkf_predict
   implicit none
   integer, parameter :: n = 40, p = 8, m = 100, seed = 1
   real(wp) :: members(n, m), truth(n), y(p), ones(n) = 1
   integer :: i, l, status
   character(len=200) :: why

   call pk_draw(0*ones, members, seed, status, why, variances=ones)
   do l = 1, 20
      truth = [(sin(8*atan(1.0_wp)*(i - l)/n), i=1, n)]  ! A twin: read your measurements instead.
      y = truth(1:n:n/p)
      if (status == 0) call pk_enkf_predict(step, l - 1, members, seed, status, why, ones/1e4)
      if (status == 0) call pk_enkf_correct(observe, l, members, seed, y, status, why, ones(:p)/100)
      if (status /= 0) error stop trim(why)
      print "(a, i3, a, f7.3)", "step", l, ": error", norm2(sum(members, 2)/m - truth)/sqrt(1.0*n)
   end do
end program main
