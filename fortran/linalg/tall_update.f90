!> The passes that change a tall array: small weights are applied in place, block by block.
!> A block of rows stays in cache while it is read, multiplied and written back, and the next one
!> is fetched meanwhile. OpenMP runs over the blocks.
module pk_linalg_tall_update
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use pk_linalg_blas, only: blas_is_serial
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: update_members, update_modes, add_combinations, copy_columns
   public :: worth_threads, worth_threads_beside_hook

   integer, parameter, public :: block_rows = 256
   logical(c_bool), parameter, public :: always = .true._c_bool
   logical(c_bool), parameter :: yes = .true._c_bool, no = .false._c_bool
   integer, parameter :: pass_rows = 128, panel_rows = 32

   interface
      !> See panel_product.c.
      subroutine panel_product(rows, inner, columns, a, lda, departures, b, adding, c, ldc, work, &
                               next, next_rows, next_columns, next_ld) &
         bind(c, name="pk_panel_product")
         import :: c_bool, c_int, wp
         implicit none
         integer(c_int), value, intent(in) :: rows, inner, columns, next_rows, next_columns
         integer(c_int), value, intent(in) :: lda, ldc, next_ld
         logical(c_bool), value, intent(in) :: departures, adding
         real(wp), intent(in) :: b(inner, columns)
         real(wp), intent(inout) :: work(*)
         real(wp), intent(in) :: a(*), next(*)
         real(wp), intent(inout) :: c(*)
      end subroutine panel_product
   end interface

contains

   pure logical function worth_threads(n, m)
      integer, intent(in) :: n, m

      worth_threads = n > block_rows .and. real(n, dp)*m > 5.0e4_dp
   end function worth_threads

   !> Idle threads spin for a while, and would slow a hook that has threads of its own. So a pass
   !> between two calls of a hook wakes them only if it takes longer than that, or if BLAS has no
   !> threads to be slowed.
   logical function worth_threads_beside_hook(n, m)
      integer, intent(in) :: n, m

      worth_threads_beside_hook = real(n, dp)*m > 2**22
      if (worth_threads_beside_hook .or. real(n, dp)*m <= 2**18) return
      worth_threads_beside_hook = blas_is_serial()
   end function worth_threads_beside_hook

   subroutine copy_columns(from, to)
      real(wp), contiguous, intent(in) :: from(:, :)
      real(wp), contiguous, intent(inout) :: to(:, :)

      integer, parameter :: piece = 2**17
      integer :: n, first, last, j

      n = size(from, 1)
      !$omp parallel do collapse(2) private(last) if (worth_threads_beside_hook(n, size(from, 2)))
      do j = 1, size(from, 2)
         do first = 1, n, piece
            last = first + min(piece - 1, n - first)
            to(first:last, j) = from(first:last, j)
         end do
      end do
   end subroutine copy_columns

   !> X <- mean + keep A + A L R, where A holds the members' departures from their mean.
   !> Without R the update is A L. A variable with no spread keeps every bit.
   subroutine update_members(n, m, members, keep, left, right)
      integer, intent(in) :: n, m
      real(wp), intent(inout) :: members(n, m)
      real(dp), intent(in) :: keep
      real(dp), intent(in) :: left(:, :)             !< L, (m, r), or (m, m) without R
      real(dp), intent(in), optional :: right(:, :)  !< R, (r, m)

      real(wp), allocatable :: l(:, :), r(:, :), work(:), projected(:, :)
      real(dp) :: column(m)
      integer :: first, rows, next, ahead, k, half, j
      logical :: narrow

      ! With columns that sum to zero, departures from the first member serve as well as those
      ! from the mean, and are found in the same sweep that loads the block.
      k = size(left, 2)
      narrow = k == 0 .or. present(right)  ! gfortran may pass an empty array as an absent one
      allocate (l(m, k), r(k, m))
      do j = 1, k
         column = left(:, j)
         if (.not. narrow) column(j) = column(j) + (keep - 1)
         l(:, j) = real(column - sum(column)/m, wp)
      end do
      if (present(right)) r = real(right, wp)
      half = m/2

      !$omp parallel private(work, projected, rows, next, ahead) if (worth_threads(n, m))
      allocate (work(panel_rows*(max(m, k) + 1)), projected(pass_rows, merge(k, 0, narrow)))
      !$omp do schedule(dynamic, turn(n))
      do first = 1, n, pass_rows
         call plan_block(n, first, rows, next, ahead)
         if (narrow) then
            call panel_product(rows, m, k, members(first, 1), n, yes, l, no, projected, &
                               pass_rows, work, members(next, 1), ahead, half, n)
            if (keep /= 1) call rescale(keep, members(first:first + rows - 1, :))
            call panel_product(rows, k, m, projected, pass_rows, no, r, yes, &
                               members(first, 1), n, work, members(next, half + 1), &
                               ahead, m - half, n)
         else
            call panel_product(rows, m, m, members(first, 1), n, yes, l, yes, &
                               members(first, 1), n, work, members(next, 1), ahead, m, &
                               n)
         end if
      end do
      !$omp end do
      deallocate (work, projected)
      !$omp end parallel
   end subroutine update_members

   !> Blocks that a thread takes at once: enough to fetch ahead, and few enough to share evenly.
   pure integer function turn(n)
      integer, intent(in) :: n

      turn = max(1, min(32, n/(16*pass_rows)))
   end function turn

   !> The rows of the block from `first`, and the start and the rows of the one after it.
   pure subroutine plan_block(n, first, rows, next, ahead)
      integer, intent(in) :: n, first
      integer, intent(out) :: rows, next, ahead

      rows = min(pass_rows, n - first + 1)
      next = min(first + rows, n)
      ahead = min(pass_rows, n - (first + rows - 1))
   end subroutine plan_block

   !> X <- mean + keep A on one block.
   pure subroutine rescale(keep, members)
      real(dp), intent(in) :: keep
      real(wp), intent(inout) :: members(:, :)

      real(wp) :: base(size(members, 1)), mean(size(members, 1))
      integer :: j

      base = members(:, 1)
      mean = 0
      do j = 1, size(members, 2)
         mean = mean + (members(:, j) - base)
      end do
      mean = mean/size(members, 2)
      do j = 1, size(members, 2)
         members(:, j) = members(:, j) + real(keep - 1, wp)*((members(:, j) - base) - mean)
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

      real(wp), allocatable :: l(:, :), r(:, :), work(:), projected(:, :)
      integer :: first, last, rows, next, ahead, k

      ! The state's increment rides along as one more column of the product.
      k = size(left, 2)
      allocate (l(m, k + 1), source=0.0_wp)
      l(:, :k) = real(left, wp)
      if (present(shift)) l(:, k + 1) = real(shift, wp)
      if (present(right)) r = real(right, wp)

      !$omp parallel private(work, projected, last, rows, next, ahead) if (worth_threads(n, m))
      allocate (work(panel_rows*(m + 1)), projected(pass_rows, k + 1))
      !$omp do schedule(dynamic, turn(n))
      do first = 1, n, pass_rows
         call plan_block(n, first, rows, next, ahead)
         last = first + rows - 1
         call panel_product(rows, m, k + 1, modes(first, 1), n, no, l, no, projected, &
                            pass_rows, work, modes(next, 1), ahead, m, n)
         if (present(state)) state(first:last) = state(first:last) + projected(:rows, k + 1)
         if (present(right)) then
            call panel_product(rows, k, m, projected, pass_rows, no, r, yes, &
                               modes(first, 1), n, work, modes, 0, 0, 0)
         else
            modes(first:last, :k) = projected(:rows, :k)
         end if
      end do
      !$omp end do
      deallocate (work, projected)
      !$omp end parallel
   end subroutine update_modes

   !> X <- X + S Z
   subroutine add_combinations(n, members, modes, mixture)
      integer, intent(in) :: n
      real(wp), contiguous, intent(in) :: mixture(:, :)  !< Z, (k, m)
      real(wp), intent(inout) :: members(n, size(mixture, 2))
      real(wp), intent(in) :: modes(n, size(mixture, 1))

      real(wp), allocatable :: work(:)
      integer :: first, rows, next, ahead, k, m

      k = size(mixture, 1)
      m = size(mixture, 2)
      !$omp parallel private(work, rows, next, ahead) if (worth_threads(n, m))
      allocate (work(panel_rows*(k + 1)))
      !$omp do schedule(dynamic, turn(n))
      do first = 1, n, pass_rows
         call plan_block(n, first, rows, next, ahead)
         call panel_product(rows, k, m, modes(first, 1), n, no, mixture, yes, &
                            members(first, 1), n, work, members(next, 1), ahead, m, &
                            n)
      end do
      !$omp end do
      deallocate (work)
      !$omp end parallel
   end subroutine add_combinations

end module pk_linalg_tall_update
