! A tracer on a ring of cells, carried by the wind.
program model
   use pykalman900_online, only: pk_etkf, pk_online_correct, pk_online_draw, pk_online_moments, &
                                 pk_online_perturb, pk_online_start, wp => pk_real
   implicit none
   integer, parameter :: n = 40
   real(wp) :: c(n)
   integer :: l
   integer :: i, member, sites(10) = [(i, i=1, n, 4)]
   real(wp) :: cells(1, n) = reshape([(i, i=1, n)], [1, n]), truth(n), mean(n)

   call pk_online_start(member)
   c = 1
   call pk_online_draw(n, c, variances=[0.25_wp])
   do l = 1, 60
      c = 0.9_wp*cshift(c, -1) + 0.1_wp*c
      call pk_online_perturb(l - 1, n, c, variances=[1.0e-3_wp])
      truth = 1 + sin(8*atan(1.0_wp)*(cells(1, :) - 0.9_wp*l)/n)/2  ! A twin: read your data here.
      call pk_online_correct(l, n, c, c(sites), truth(sites), variances=[0.01_wp], method=pk_etkf, &
                             positions=cells, observation_positions=cells(:, sites), radius=3.0_wp)
      call pk_online_moments(n, c, mean)
      if (member == 1) print "(a, i3, a, f7.3)", "step", l, ": error", maxval(abs(mean - truth))
   end do
end program model
