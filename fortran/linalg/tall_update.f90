!> The passes that change a tall array: small weights are applied in place, block by block.
!> A block of rows stays in cache while it is read, multiplied and written back. OpenMP runs over
!> the blocks and BLAS is held to one thread. Blocks do not depend on the number of threads.
module pk_linalg_tall_update
   use, intrinsic :: iso_c_binding, only: c_bool
   use pk_linalg_blas, only: block_product, hold_blas, release_blas
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: update_members, update_modes, add_combinations, worth_threads

   integer, parameter, public :: block_rows = 256
   logical(c_bool), parameter, public :: always = .true._c_bool

contains

   pure logical function worth_threads(n, m)
      integer, intent(in) :: n, m

      worth_threads = n > block_rows .and. real(n, dp)*m > 5.0e4_dp
   end function worth_threads

   !> X <- mean + keep A + A L R, where A holds the members' departures from their mean.
   !> Without R the update is A L. A variable with no spread keeps every bit.
   subroutine update_members(n, m, members, keep, left, right)
      integer, intent(in) :: n, m
      real(wp), intent(inout) :: members(n, m)
      real(dp), intent(in) :: keep
      real(dp), intent(in) :: left(:, :)             !< L, (m, r), or (m, m) without R
      real(dp), intent(in), optional :: right(:, :)  !< R, (r, m)

      real(wp), allocatable :: l(:, :), r(:, :), departures(:, :), projected(:, :)
      integer :: first, last, rows, j

      ! With columns that sum to zero, departures from the first member serve as well as those
      ! from the mean, and are found in the same sweep that loads the block.
      allocate (l(m, size(left, 2)))
      do j = 1, size(left, 2)
         l(:, j) = real(left(:, j) - sum(left(:, j))/m, wp)
      end do
      if (present(right)) r = real(right, wp)

      call hold_blas(always)
      !$omp parallel private(departures, projected, last, rows, j) if (worth_threads(n, m))
      allocate (departures(min(n, block_rows), m), projected(min(n, block_rows), size(l, 2)))
      !$omp do schedule(dynamic, 8)
      do first = 1, n, block_rows
         last = first + min(block_rows - 1, n - first)
         rows = last - first + 1
         do j = 1, m
            departures(:rows, j) = members(first:last, j) - members(first:last, 1)
         end do
         if (keep /= 1) call rescale(departures(:rows, :), keep, members(first:last, :))
         if (present(right)) then
            call block_product(rows, departures, size(departures, 1), l, 0.0_wp, projected, &
                               size(projected, 1))
            call block_product(rows, projected, size(projected, 1), r, 1.0_wp, members(first, 1), n)
         else
            call block_product(rows, departures, size(departures, 1), l, 1.0_wp, &
                               members(first, 1), n)
         end if
      end do
      !$omp end do
      deallocate (departures, projected)
      !$omp end parallel
      call release_blas(always)
   end subroutine update_members

   !> X <- mean + keep A on one block.
   pure subroutine rescale(departures, keep, members)
      real(wp), intent(in) :: departures(:, :)
      real(dp), intent(in) :: keep
      real(wp), intent(inout) :: members(:, :)

      real(wp) :: mean(block_rows)
      integer :: rows, j

      rows = size(members, 1)
      mean = 0
      do j = 1, size(members, 2)
         mean(:rows) = mean(:rows) + departures(:, j)
      end do
      mean = mean/size(members, 2)
      do j = 1, size(members, 2)
         members(:, j) = members(:, j) + real(keep - 1, wp)*(departures(:, j) - mean(:rows))
      end do
   end subroutine rescale

   !> x <- x + S w, and S <- S L in the first columns or, with R, S <- S + S L R.
   subroutine update_modes(n, m, modes, left, right, state, shift)
      integer, intent(in) :: n, m
      real(wp), intent(inout) :: modes(n, m)
      real(dp), intent(in) :: left(:, :)             !< L, (m, k) with k <= m
      real(dp), intent(in), optional :: right(:, :)  !< R, (k, m)
      real(wp), intent(inout), optional :: state(n)
      real(dp), intent(in), optional :: shift(m)     !< w, given with the state

      real(wp), allocatable :: l(:, :), r(:, :), projected(:, :)
      integer :: first, last, rows, k

      ! The state's increment rides along as one more column of the product.
      k = size(left, 2)
      allocate (l(m, k + 1), source=0.0_wp)
      l(:, :k) = real(left, wp)
      if (present(shift)) l(:, k + 1) = real(shift, wp)
      if (present(right)) r = real(right, wp)

      call hold_blas(always)
      !$omp parallel private(projected, last, rows) if (worth_threads(n, m))
      allocate (projected(min(n, block_rows), k + 1))
      !$omp do schedule(dynamic, 8)
      do first = 1, n, block_rows
         last = first + min(block_rows - 1, n - first)
         rows = last - first + 1
         call block_product(rows, modes(first, 1), n, l, 0.0_wp, projected, size(projected, 1))
         if (present(state)) state(first:last) = state(first:last) + projected(:rows, k + 1)
         if (present(right)) then
            call block_product(rows, projected, size(projected, 1), r, 1.0_wp, modes(first, 1), n)
         else
            modes(first:last, :k) = projected(:rows, :k)
         end if
      end do
      !$omp end do
      deallocate (projected)
      !$omp end parallel
      call release_blas(always)
   end subroutine update_modes

   !> X <- X + S Z
   subroutine add_combinations(n, members, modes, mixture)
      integer, intent(in) :: n
      real(wp), contiguous, intent(in) :: mixture(:, :)  !< Z, (k, m)
      real(wp), intent(inout) :: members(n, size(mixture, 2))
      real(wp), intent(in) :: modes(n, size(mixture, 1))

      integer :: first

      call hold_blas(always)
      !$omp parallel do schedule(dynamic, 8) if (worth_threads(n, size(mixture, 2)))
      do first = 1, n, block_rows
         call block_product(min(block_rows, n - first + 1), modes(first, 1), n, mixture, 1.0_wp, &
                            members(first, 1), n)
      end do
      call release_blas(always)
   end subroutine add_combinations

end module pk_linalg_tall_update
