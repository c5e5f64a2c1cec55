!> The ranks that share a filter. This type is the interface and the serial back end: a team of one.
!> The MPI back end extends it. Every rank of a team makes the same calls in the same order.
!>
!> A tall array is split by rows, in the order of the ranks. A square one is split into blocks.
!> Small ones are whole on every rank.
module pk_parallel_team
   use pk_linalg_blas, only: dpotrf, dtrsm, hold_blas, release_blas
   use pk_linalg_cholesky, only: covariance_root, smallest_safe_pivot
   use pk_linalg_dense, only: is_small, svd, symmetric_square
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_small_factors, only: small_cholesky
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   implicit none
   private
   public :: held_indices

   integer, parameter, public :: summed = 1, largest = 2, from_first = 3

   type, public :: team_type
      integer :: rank = 0, size = 1
      integer :: total = 0   !< rows of a tall array, over all ranks
      integer :: before = 0  !< rows on the ranks before this one
   contains
      procedure :: combine, agree, gather, run, release
      procedure :: blocks, blocks_root, set_square, cholesky, solve_lower
      procedure :: svd => shared_svd
      procedure, non_overridable :: over, anywhere, whole, share
   end type team_type

contains

   !> Replaces `values` by their sum or their maximum over the ranks, or by the first rank's.
   subroutine combine(self, how, count, values)
      class(team_type), intent(in) :: self
      integer, intent(in) :: how, count
      real(dp), intent(inout) :: values(count)
   end subroutine combine

   !> Gives all ranks the same status: of several failures, the one that a serial run would meet.
   !> It must stand between anything that can fail and the next call that takes all ranks.
   subroutine agree(self, status)
      class(team_type), intent(in) :: self
      type(status_type), intent(inout) :: status
   end subroutine agree

   !> One column of a tall array, whole.
   subroutine gather(self, own, column)
      class(team_type), intent(in) :: self
      real(wp), contiguous, intent(in) :: own(:)
      real(wp), contiguous, intent(out) :: column(:)

      column = own
   end subroutine gather

   !> Applies a hook to the columns of a tall array. `output` is whole, and the status is agreed.
   subroutine run(self, hook, step, columns, status, output, about)
      class(team_type), intent(in) :: self
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, target, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      call hook%apply(step, columns, status, output, about)
   end subroutine run

   subroutine release(self)
      class(team_type), intent(inout) :: self
   end subroutine release

   !> The rows and the columns of an n x n matrix that this rank holds.
   subroutine blocks(self, n, rows, columns)
      class(team_type), intent(in) :: self
      integer, intent(in) :: n
      integer, allocatable, intent(out) :: rows(:), columns(:)

      integer :: i

      rows = [(i, i=1, n)]
      columns = rows
   end subroutine blocks

   !> Of n rows that are dealt to `ranks` in blocks, those of the rank at `place`, from 0.
   pure function held_indices(n, block, ranks, place) result(indices)
      integer, intent(in) :: n, block, ranks, place
      integer, allocatable :: indices(:)

      integer :: i

      indices = [(i, i=1, n)]
      indices = pack(indices, mod((indices - 1)/block, ranks) == place)
   end function held_indices

   !> The tall S with S S^T = P, for P in blocks. It is the same S on any number of ranks.
   subroutine blocks_root(self, covariance, root, status, precision)
      class(team_type), intent(in) :: self
      real(dp), contiguous, intent(in) :: covariance(:, :)
      real(dp), allocatable, intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status
      real(dp), intent(in), optional :: precision

      call covariance_root(covariance, root, status, precision=precision, untied=.true.)
   end subroutine blocks_root

   !> P = A A^T + B B^T, in blocks, for tall A and B.
   subroutine set_square(self, covariance, a, b)
      class(team_type), intent(in) :: self
      real(dp), contiguous, intent(out) :: covariance(:, :)
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)

      call symmetric_square(covariance, a, b)
   end subroutine set_square

   !> The blocks of the triangular root of a whole matrix, unless it is close to singular.
   subroutine cholesky(self, matrix, factor)
      class(team_type), intent(in) :: self
      real(dp), intent(in) :: matrix(:, :)
      real(dp), allocatable, intent(out) :: factor(:, :)

      integer :: n, i, info
      logical :: is_safe

      n = size(matrix, 1)
      allocate (factor(n, n))
      if (n <= 32) then
         is_safe = small_cholesky(n, matrix, smallest_safe_pivot, factor)
         do i = 1, n
            is_safe = is_safe .and. matrix(i, i) > 0
         end do
         if (.not. is_safe) deallocate (factor)
         return
      end if
      do i = 1, n
         factor(:i - 1, i) = 0
         factor(i:, i) = matrix(i:, i)
      end do
      call hold_blas(is_small(n, n, n/3))
      call dpotrf("L", n, factor, n, info)
      call release_blas(is_small(n, n, n/3))
      if (info /= 0 .or. any([(factor(i, i)**2 < smallest_safe_pivot*matrix(i, i), i=1, n)])) then
         deallocate (factor)
      end if
   end subroutine cholesky

   !> B <- L^-1 B for a whole B, with L from `cholesky`.
   subroutine solve_lower(self, factor, b)
      class(team_type), intent(in) :: self
      real(dp), contiguous, intent(in) :: factor(:, :)
      real(dp), contiguous, intent(inout) :: b(:, :)

      integer :: n, k

      n = size(b, 1)
      k = size(b, 2)
      call hold_blas(is_small(n, n, k))
      call dtrsm("L", "L", "N", "N", n, k, 1.0_dp, factor, size(factor, 1), b, n)
      call release_blas(is_small(n, n, k))
   end subroutine solve_lower

   !> The decomposition of a whole matrix. Ranks that chose other signs would tear the modes apart,
   !> so all take the first rank's.
   subroutine shared_svd(self, a, u, s, v, status, graded)
      class(team_type), intent(in) :: self
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: u(:, :), s(:), v(:, :)
      type(status_type), intent(inout) :: status
      logical, intent(in), optional :: graded

      call svd(a, u, s, v, status, graded)
      call self%agree(status)
      if (failed(status)) return
      call self%combine(from_first, size(u), u)
      call self%combine(from_first, size(s), s)
      call self%combine(from_first, size(v), v)
   end subroutine shared_svd

   !> `combine` for one number.
   real(dp) function over(self, how, own)
      class(team_type), intent(in) :: self
      integer, intent(in) :: how
      real(dp), intent(in) :: own

      real(dp) :: values(1)

      values = own
      call self%combine(how, 1, values)
      over = values(1)
   end function over

   logical function anywhere(self, condition)
      class(team_type), intent(in) :: self
      logical, intent(in) :: condition

      anywhere = self%over(largest, merge(1.0_dp, 0.0_dp, condition)) > 0
   end function anywhere

   !> All rows of a tall array that has few rows or few columns.
   function whole(self, own) result(matrix)
      class(team_type), intent(in) :: self
      real(dp), intent(in) :: own(:, :)
      real(dp), allocatable :: matrix(:, :)

      allocate (matrix(self%total, size(own, 2)), source=0.0_dp)
      matrix(self%before + 1:self%before + size(own, 1), :) = own
      call self%combine(summed, size(matrix), matrix)
   end function whole

   !> Gives all ranks the first one's matrix, whatever its shape.
   subroutine share(self, matrix)
      class(team_type), intent(in) :: self
      real(dp), allocatable, intent(inout) :: matrix(:, :)

      real(dp) :: extents(2)

      extents = shape(matrix)
      call self%combine(from_first, 2, extents)
      if (any(extents /= shape(matrix))) then
         deallocate (matrix)
         allocate (matrix(nint(extents(1)), nint(extents(2))))
      end if
      call self%combine(from_first, size(matrix), matrix)
   end subroutine share

end module pk_parallel_team
