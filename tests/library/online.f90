! A model that owns its loop, split over as many ranks as its argument says. Every rank also runs
! the whole ensemble by the library route, and prints the largest difference between the two.
module ring_model
   use pykalman900, only: wp => pk_real
   implicit none
   integer, parameter :: n = 7, p = 3, sites(p) = [1, 4, 7]
contains
   subroutine step(l, n, x, status)
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      integer, intent(inout) :: status
      x = 0.7_wp*x + 0.3_wp*sin(cshift(x, -1))
   end subroutine step

   subroutine observe(l, n, p, x, hx, status)
      integer, intent(in) :: l, n, p
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: hx(p)
      integer, intent(inout) :: status
      hx = x(sites)**2
   end subroutine observe
end module ring_model

program online
   use, intrinsic :: ieee_arithmetic, only: ieee_quiet_nan, ieee_value
   use mpi
   use pykalman900
   use pykalman900_online
   use ring_model
   implicit none
   real(wp), allocatable :: first(:), x(:), e(:, :), history(:, :), mean(:), variance(:)
   real(wp) :: start(n), root(n, 2), cells(1, n), y(p), hx(p), r(p, p), whole_history(n, 2)
   real(wp) :: whole_mean(n), whole_variance(n), halo, worst, moved_by
   integer :: ranks, member, m, comm, rank, top, bottom, own, i, l, choice, status, ierror
   integer :: about(mpi_status_size)
   character(len=8) :: argument

   call get_command_argument(1, argument)
   read (argument, *) ranks
   call mpi_init(ierror)
   call pk_online_start(member, m, comm, ranks=ranks, seed=7)
   call mpi_comm_rank(comm, rank, ierror)
   call pk_rows(n, top, bottom, status, comm=comm)
   own = bottom - top + 1
   allocate (e(n, m), mean(own), variance(own), history(own, 2))
   start = [(1 + 0.1_wp*i, i=1, n)]
   root = reshape([(cos(1.0_wp*i)/5, i=1, 2*n)], [n, 2])
   cells(1, :) = [(i, i=1, n)]
   r = reshape([4, 1, 0, 1, 3, 1, 0, 1, 5]/20.0_wp, [p, p])
   worst = 0

   first = start(top:bottom)
   call pk_online_draw(own, first, variances=start(top:bottom)/4, root=root(top:bottom, :))
   do choice = 1, 5
      x = first
      history = 1
      whole_history = 1
      call pk_draw(start, e, 7, status, variances=start/4, root=root)
      do l = 1, 4
         call mpi_sendrecv(x(own), 1, mpi_double_precision, mod(rank + 1, ranks), 0, halo, 1, &
                           mpi_double_precision, modulo(rank - 1, ranks), 0, comm, about, ierror)
         x = 0.7_wp*x + 0.3_wp*sin([halo, x(:own - 1)])
         call pk_online_perturb(l - 1, own, x, [0.01_wp], root(top:bottom, :))
         call pk_enkf_predict(step, l - 1, e, 7, status, variances=0*start + 0.01_wp, noise=root)
         y = [1.0_wp, 0.5_wp*l, 2.0_wp]
         if (l == 2) y(1) = ieee_value(y(1), ieee_quiet_nan)
         hx = 0
         do i = 1, p
            if (sites(i) >= top .and. sites(i) <= bottom) hx(i) = x(sites(i) - top + 1)**2
         end do
         moved_by = -sum(e)
         call correct_both_ways()
         if (status /= 0 .or. abs(moved_by + sum(e)) < 1e-4_wp) error stop "nothing was compared"
         worst = max(worst, maxval(abs(x - e(top:bottom, member))))
      end do
      call pk_online_moments(own, x, mean, variance)
      call pk_moments(e, whole_mean, whole_variance, status)
      worst = max(worst, maxval(abs(mean - whole_mean(top:bottom))), &
                  maxval(abs(variance - whole_variance(top:bottom))), &
                  maxval(abs(history - whole_history(top:bottom, :))))
   end do
   print "(2i3, es10.2)", member, rank, worst
   call mpi_finalize(ierror)

contains

   subroutine correct_both_ways()
      select case (choice)
      case (1)
         call pk_online_correct(l, own, x, hx, y, matrix=r)
         call pk_enkf_correct(observe, l, e, 7, y, status, matrix=r)
      case (2)
         call pk_online_correct(l, own, x, hx, y, [0.2_wp], method=pk_etkf, rotate=.true., &
                                relaxation=0.5_wp, minimum=[0.6_wp])
         call pk_ensemble_correct(observe, l, e, pk_etkf, 7, y, status, variances=0*hx + 0.2_wp, &
                                  rotate=.true., relaxation=0.5_wp)
         call pk_bound(e, status, minimum=[0.6_wp])
      case (3, 4)
         call pk_online_correct(l, own, x, hx, y, matrix=r, method=merge(1, 3, choice == 3), &
                                inflation=2.0_wp, adaptation=0.5_wp, history=history, &
                                positions=cells(:, top:bottom), radius=3.0_wp, period=[7.0_wp], &
                                observation_positions=cells(:, sites))
         call pk_ensemble_correct(observe, l, e, merge(1, 3, choice == 3), 7, y, status, matrix=r, &
                                  inflation=2.0_wp, adaptation=0.5_wp, history=whole_history, &
                                  positions=cells, radius=3.0_wp, period=[7.0_wp], &
                                  observation_positions=cells(:, sites))
      case (5)
         call pk_online_correct(l, own, x, hx, y, matrix=r, modes=2, weights=start(top:bottom))
         call pk_rrsqrtenkf_correct(observe, l, e, 2, 7, y, status, matrix=r, weights=start)
      end select
   end subroutine correct_both_ways

end program online
