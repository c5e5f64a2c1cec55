!> The passes that only read a tall array. Sums are double precision, and their order does not
!> depend on the number of threads.
module pk_linalg_tall_sums
   use pk_linalg_blas, only: dsyrk, hold_blas, release_blas
   use pk_linalg_dense, only: centred_rows, mirror_lower
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_tall_update, only: always, block_rows, worth_threads
   implicit none
   private
   public :: first_nonfinite, member_moments, mode_variance, gram_matrix, weighted_rows
   public :: worth_summing_threads

   !> Rows that are summed together. Each column's part is long enough for memory to fetch ahead.
   integer, parameter, public :: sum_rows = 8*block_rows

contains

   !> The first column that holds a NaN or an infinity, or 0.
   integer function first_nonfinite(x) result(column)
      real(wp), contiguous, intent(in) :: x(:, :)

      integer :: j

      if (size(x, 2) == 1 .or. .not. worth_threads(size(x, 1), size(x, 2))) then
         do column = 1, size(x, 2)  ! even a team of one thread would cost a small filter a tenth
            if (.not. all_finite(x(:, column))) return
         end do
         column = 0
         return
      end if
      column = huge(column)
      !$omp parallel do reduction(min:column) schedule(dynamic)
      do j = 1, size(x, 2)
         if (.not. all_finite(x(:, j))) column = min(column, j)
      end do
      if (column == huge(column)) column = 0
   end function first_nonfinite

   !> Zero times a number is zero unless it is NaN or infinite. Several streams hide the
   !> latency of the addition and of memory, so the test goes at memory's full speed.
   pure logical function all_finite(x)
      real(wp), contiguous, intent(in) :: x(:)

      real(wp) :: a, b, c, d
      integer :: i, quarter

      quarter = size(x)/4
      a = sum(0*x(4*quarter + 1:))
      b = 0
      c = 0
      d = 0
      !$omp simd reduction(+:a, b, c, d)
      do i = 1, quarter
         a = a + 0*x(i)
         b = b + 0*x(quarter + i)
         c = c + 0*x(2*quarter + i)
         d = d + 0*x(3*quarter + i)
      end do
      all_finite = a + b + c + d == 0
   end function all_finite

   pure logical function worth_summing_threads(n, m)
      integer, intent(in) :: n, m

      worth_summing_threads = n > 2*sum_rows .and. worth_threads(n, m)
   end function worth_summing_threads

   !> Mean and unbiased variance of each row, Torres (2010) eq. 48 and the diagonal of eq. 49.
   subroutine member_moments(members, mean, variance)
      real(wp), contiguous, intent(in) :: members(:, :)
      real(wp), intent(out) :: mean(:), variance(:)

      integer, parameter :: streams = 4, each_stream(streams) = [0, 1, 2, 3]  ! read side by side
      real(dp) :: total(sum_rows), squares(sum_rows), departure
      integer :: n, m, first, rows, columns(streams), i, j, k

      n = size(members, 1)
      m = size(members, 2)
      !$omp parallel do private(total, squares, departure, rows, columns, i, j, k) &
      !$omp if (worth_summing_threads(n, m))
      do first = 0, n - 1, sum_rows
         rows = min(sum_rows, n - first)
         total(:rows) = 0
         squares(:rows) = 0
         do j = 2, m, streams
            ! The first member departs by zero, so it fills up the last turn.
            columns = merge(j + each_stream, 1, j + each_stream <= m)
            !$omp simd private(departure)
            do i = 1, rows
               do k = 1, streams
                  departure = real(members(first + i, columns(k)), dp) - members(first + i, 1)
                  total(i) = total(i) + departure
                  squares(i) = squares(i) + departure**2
               end do
            end do
         end do
         do i = 1, rows
            mean(first + i) = real(members(first + i, 1) + total(i)/m, wp)
            variance(first + i) = real((squares(i) - total(i)**2/m)/(m - 1), wp)
         end do
      end do
   end subroutine member_moments

   !> The diagonal of S S^T.
   function mode_variance(modes) result(variance)
      real(wp), contiguous, intent(in) :: modes(:, :)
      real(dp), allocatable :: variance(:)

      integer :: n, first, last, j

      n = size(modes, 1)
      allocate (variance(n))
      !$omp parallel do private(last, j) if (worth_summing_threads(n, size(modes, 2)))
      do first = 1, n, sum_rows
         last = first + min(sum_rows - 1, n - first)
         variance(first:last) = 0
         do j = 1, size(modes, 2)
            variance(first:last) = variance(first:last) + real(modes(first:last, j), dp)**2
         end do
      end do
   end function mode_variance

   !> Rows `first` to `last` of diag(weights) A. A is X, or with `centre` X less its row means.
   pure subroutine weighted_rows(x, first, last, weights, centre, rows)
      real(wp), contiguous, intent(in) :: x(:, :)
      integer, intent(in) :: first, last
      real(wp), contiguous, intent(in) :: weights(:)  !< one for each row, or empty for none
      logical, intent(in) :: centre
      real(dp), intent(out) :: rows(last - first + 1, size(x, 2))

      integer :: j

      if (centre) rows = centred_rows(real(x(first:last, :), dp))
      do j = 1, size(x, 2)
         if (.not. centre) rows(:, j) = x(first:last, j)
         if (size(weights) > 0) rows(:, j) = rows(:, j)*weights(first:last)
      end do
   end subroutine weighted_rows

   !> A^T diag(weights)^2 A, with A and the weights as in `weighted_rows`.
   function gram_matrix(x, weights, centre) result(gram)
      real(wp), contiguous, intent(in) :: x(:, :), weights(:)
      logical, intent(in) :: centre
      real(dp), allocatable :: gram(:, :)

      integer, parameter :: most_parts = 64, gram_rows = 4*block_rows
      real(dp), allocatable :: rows(:, :), partial(:, :)
      integer :: n, m, part_rows, start, first, last

      n = size(x, 1)
      m = size(x, 2)
      part_rows = gram_rows*(n/(most_parts*gram_rows) + 1)
      allocate (gram(m, m), source=0.0_dp)

      call hold_blas(always)
      !$omp parallel private(rows, partial, first, last) if (worth_threads(n, m))
      allocate (rows(min(n, gram_rows), m), partial(m, m))
      !$omp do ordered schedule(dynamic)
      do start = 1, n, part_rows
         partial = 0
         do first = start, start + min(part_rows - 1, n - start), gram_rows
            last = first + min(gram_rows - 1, n - first)
            call weighted_rows(x, first, last, weights, centre, rows)
            call dsyrk("L", "T", m, last - first + 1, 1.0_dp, rows, last - first + 1, 1.0_dp, &
                       partial, m)
         end do
         !$omp ordered
         gram(:, :) = gram + partial
         !$omp end ordered
      end do
      !$omp end do
      deallocate (rows, partial)
      !$omp end parallel
      call release_blas(always)
      call mirror_lower(gram)
   end function gram_matrix

end module pk_linalg_tall_sums
