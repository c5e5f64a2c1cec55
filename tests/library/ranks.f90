! Each filter on the ranks of a communicator that leaves rank 0 out, beside the same calls made
! alone. It prints the largest difference, then the messages of three failures.
module hooks
   use mpi
   use pykalman900, only: wp => pk_real
   implicit none
   integer :: comm, rank, ranks, first, last, ierror
contains
   subroutine step(l, n, x, status)
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      integer, intent(inout) :: status
      x = 0.7_wp*x + 0.3_wp*sin(cshift(x, -1))
   end subroutine step

   subroutine split_step(l, n, x, status)
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      integer, intent(inout) :: status
      real(wp) :: halo
      call mpi_sendrecv(x(n), 1, mpi_double_precision, mod(rank + 1, ranks), 0, halo, 1, &
                        mpi_double_precision, modulo(rank - 1, ranks), 0, comm, &
                        mpi_status_ignore, ierror)
      x = 0.7_wp*x + 0.3_wp*sin([halo, x(:n - 1)])
      if (l == 99 .and. rank == ranks - 1) status = 42
   end subroutine split_step

   subroutine observe(l, n, p, x, hx, status)
      integer, intent(in) :: l, n, p
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: hx(p)
      integer, intent(inout) :: status
      hx = [sum(x), sum(x**2)]/10
   end subroutine observe
end module hooks

program main
   use hooks
   use pykalman900
   implicit none
   integer, parameter :: n = 17
   real(wp) :: worst, x(n), p(n, n), e(n, 6)
   integer :: method, level, status
   character(len=200) :: why

   call mpi_init_thread(mpi_thread_serialized, level, ierror)
   call mpi_comm_rank(mpi_comm_world, rank, ierror)
   call mpi_comm_split(mpi_comm_world, min(rank, 1), 0, comm, ierror)
   if (rank > 0) then
      call mpi_comm_rank(comm, rank, ierror)
      call mpi_comm_size(comm, ranks, ierror)
      worst = 0
      do method = 1, 5
         worst = max(worst, maxval(abs(outcome(step) - outcome(step, comm))))
         worst = max(worst, maxval(abs(outcome(step) - outcome(split_step, comm, .true.))))
      end do
      print *, worst
      e = 1
      x = 1
      p = -1
      call pk_enkf_predict(split_step, 99, e(first:last, :), 1, status, why, comm=comm, split=.true.)
      print "(a)", trim(why)
      call pk_enkf_predict(step, 0, e(first:last, :), rank, status, why, comm=comm)
      print "(a)", trim(why)
      call pk_ekf_predict(step, 0, x(first:last), p(first:last, :), status, why, comm=comm)
      print "(a)", trim(why)
   end if
   call mpi_finalize(ierror)

contains

   function outcome(model, comm, split) result(moments)
      procedure(step) :: model
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split
      real(wp) :: moments(n, 2), y(2) = [1, 2], r(2) = 0.1_wp
      real(wp), allocatable :: x(:), q(:), p(:, :), s(:, :), e(:, :), v(:)
      integer :: i, j, l, k

      call pk_rows(n, first, last, status, comm=comm)
      x = [(sin(real(i, wp)), i=first, last)]
      q = [(0.001_wp*i, i=first, last)]
      p = reshape([((exp(-abs(i - j)/2.0_wp), i=first, last), j=1, n)], [size(x), n])
      allocate (s(size(x), n + 4), e(size(x), 9), v(size(x)))
      k = 4
      s(:, :k) = p(:, 1:13:4)
      call pk_draw(x, e, 5, status, variances=100*q, comm=comm)
      do l = 1, 3
         select case (method)
         case (1)
            call pk_ekf_predict(model, l, x, p, status, why, q, comm=comm, split=split)
            call pk_ekf_correct(observe, l, x, p, y, status, why, r, comm=comm, split=split)
            v = [(p(i - first + 1, i), i=first, last)]
         case (2)
            call pk_rrsqrtkf_predict(model, l, x, s, k, 4, status, why, q, comm=comm, split=split)
            call pk_rrsqrtkf_correct(observe, l, x, s, k, 4, y, status, why, r, comm=comm, split=split)
            v = sum(s(:, :k)**2, 2)
         case (3)
            call pk_enkf_predict(model, l, e, 5, status, why, q, comm=comm, split=split)
            call pk_enkf_correct(observe, l, e, 5, y, status, why, r, comm=comm, split=split)
         case (4)
            call pk_rrsqrtenkf_predict(model, l, e, 4, 5, status, why, q, comm=comm, split=split)
            call pk_rrsqrtenkf_correct(observe, l, e, 4, 5, y, status, why, r, comm=comm, split=split)
         case (5)
            call pk_enkf_predict(model, l, e, 5, status, why, q, comm=comm, split=split)
            call pk_ensemble_correct(observe, l, e, pk_etkf, 5, y, status, why, r, inflation=1.1_wp, &
                                     positions=reshape([(1.0_wp*i, i=first, last)], [1, size(x)]), &
                                     observation_positions=reshape([3.0_wp, 9.0_wp], [1, 2]), &
                                     radius=6.0_wp, rotate=.true., comm=comm, split=split)
         end select
         if (status /= 0) error stop trim(why)
      end do
      if (method > 2) call pk_moments(e, x, v, status)
      call pk_gather(x, moments(:, 1), status, comm=comm)
      call pk_gather(v, moments(:, 2), status, comm=comm)
   end function outcome
end program main
