!> What the classic module `parallel` does with matrices that are whole on every rank.
!> The algebra is in double precision in both builds, and gives the same on any number of ranks.
module pk_api_matrices
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use pk_api_arguments, only: agree, require, require_same
   use pk_api_ranks, only: pk_gather, pk_rows
   use pk_filters_hooks, only: evaluate
   use pk_linalg_dense, only: complete_basis, scaled_columns
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: fail, failed, numerical_failure, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_hook, only: hook_type
   use pk_parallel_matrices, only: multiply, solve_by_lu
   use pk_parallel_team, only: held_indices, summed, team_type
   implicit none
   private
   public :: scatter_blocks, gather_blocks, matrix_product, lu_solve, decompose, leading_root
   public :: apply_to_columns

   !> A block-cyclic layout: the grid of ranks, this rank's place there from 0, and a block's side.
   type, public :: layout_type
      integer :: extent(2), place(2), block
   contains
      procedure :: held
   end type layout_type

contains

   pure function held(self, axis, n) result(indices)
      class(layout_type), intent(in) :: self
      integer, intent(in) :: axis, n
      integer, allocatable :: indices(:)

      indices = held_indices(n, self%block, self%extent(axis), self%place(axis))
   end function held

   subroutine scatter_blocks(layout, whole, own)
      type(layout_type), intent(in) :: layout
      real(wp), intent(in) :: whole(:, :)
      real(wp), pointer, intent(out) :: own(:, :)

      associate (rows => layout%held(1, size(whole, 1)), columns => layout%held(2, size(whole, 2)))
         allocate (own(size(rows), size(columns)))
         own = whole(rows, columns)
      end associate
   end subroutine scatter_blocks

   subroutine gather_blocks(layout, own, whole, status, comm)
      type(layout_type), intent(in) :: layout
      real(wp), intent(in) :: own(:, :)
      real(wp), intent(inout) :: whole(:, :)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

      real(dp), allocatable :: sums(:, :)
      class(team_type), allocatable :: team

      call form_team(0, team, status, comm)
      associate (rows => layout%held(1, size(whole, 1)), columns => layout%held(2, size(whole, 2)))
         call require(all(shape(own) >= [size(rows), size(columns)]), &
                      "a_local is too small for this rank's blocks of an m x n matrix", status)
         call require_same(team, shape(whole), "m and n", status)
         if (.not. failed(status)) then
            allocate (sums(size(whole, 1), size(whole, 2)), source=0.0_dp)
            sums(rows, columns) = real(own(:size(rows), :size(columns)), dp)
            call team%combine(summed, size(sums), sums)
            whole = real(sums, wp)
         end if
      end associate
      call team%release()
   end subroutine gather_blocks

   !> C <- alpha op(A) op(B) + beta C. Each of `transa` and `transb` is N, T or C, as in BLAS.
   subroutine matrix_product(transa, transb, alpha, a, b, beta, c, status, comm)
      character(len=1), intent(in) :: transa, transb
      real(wp), intent(in) :: alpha, beta, a(:, :), b(:, :)
      real(wp), intent(inout) :: c(:, :)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

      real(dp), allocatable :: total(:, :)
      character(len=2) :: form
      integer :: left(2), right(2)

      call require(verify(transa//transb, "NnTtCc") == 0, "transa and transb must be N or T", &
                   status)
      form = merge("N", "T", scan(transa, "Nn") > 0)//merge("N", "T", scan(transb, "Nn") > 0)
      left = merge(shape(a), [size(a, 2), size(a, 1)], form(1:1) == "N")
      right = merge(shape(b), [size(b, 2), size(b, 1)], form(2:2) == "N")
      call require(left(2) == right(1) .and. all(shape(c) == [left(1), right(2)]), &
                   "the sizes do not fit c = op(a) op(b). Give those of the arrays as stored", &
                   status)
      call agree(status, comm, sizes=[left, right])
      if (failed(status)) return
      ! As in BLAS, c need not be set if beta is zero.
      allocate (total(size(c, 1), size(c, 2)), source=0.0_dp)
      if (beta /= 0) total(:, :) = real(beta, dp)*c
      if (size(a) > 0 .and. size(b) > 0) then
         call multiply(form, real(alpha, dp), real(a, dp), real(b, dp), total, comm)
      end if
      c = real(total, wp)
   end subroutine matrix_product

   !> A <- its LU factors with LAPACK's pivots, and B <- A^-1 B if B has any columns.
   subroutine lu_solve(a, pivots, b, status, comm)
      real(wp), intent(inout) :: a(:, :), b(:, :)
      integer, intent(out) :: pivots(:)  !< one for each row
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

      real(dp), allocatable :: factors(:, :), solution(:, :)
      integer :: zero_pivot, i

      pivots = [(i, i=1, size(pivots))]
      call require(all(ieee_is_finite(a)) .and. all(ieee_is_finite(b)), &
                   "a matrix has NaN or infinity", status)
      call agree(status, comm, sizes=[shape(a), shape(b)])
      if (failed(status) .or. size(a) == 0) return
      factors = real(a, dp)
      solution = real(b, dp)
      call solve_by_lu(factors, pivots(:minval(shape(a))), solution, zero_pivot, comm)
      if (zero_pivot > 0 .and. size(b) > 0) then
         call fail(status, numerical_failure, "the matrix is singular")
         return
      end if
      a = real(factors, wp)
      b = real(solution, wp)
   end subroutine lu_solve

   !> A = U diag(s) V^T. Each result is filled as far as it has room, and the rest of it is zero.
   subroutine decompose(a, s, status, u, vt, comm)
      real(wp), intent(in) :: a(:, :)
      real(wp), intent(out) :: s(:)
      type(status_type), intent(inout) :: status
      real(wp), intent(out), optional :: u(:, :), vt(:, :)
      integer, intent(in), optional :: comm

      real(dp), allocatable :: left(:, :), values(:), right(:, :)
      integer :: k

      if (present(u)) call require(size(u, 1) >= size(a, 1), "u must have m rows", status)
      if (present(vt)) call require(size(vt, 2) >= size(a, 2), "vt must have n columns", status)
      call signed_svd(a, left, values, right, status, comm)
      if (failed(status)) return
      k = min(size(s), size(values))
      s = 0
      s(:k) = real(values(:k), wp)
      if (present(u)) u = leading_vectors(left, shape(u))
      if (present(vt)) vt = transpose(leading_vectors(right, [size(vt, 2), size(vt, 1)]))
   end subroutine decompose

   !> The vectors in an array of this shape. If it has room for more, the basis is completed.
   function leading_vectors(vectors, extents) result(array)
      real(dp), intent(in) :: vectors(:, :)
      integer, intent(in) :: extents(2)
      real(wp), allocatable :: array(:, :)

      real(dp), allocatable :: basis(:, :)
      integer :: k

      allocate (basis, source=vectors)
      if (extents(2) > size(vectors, 2)) basis = complete_basis(vectors)
      k = min(extents(2), size(basis, 2))
      allocate (array(extents(1), extents(2)), source=0.0_wp)
      array(:size(basis, 1), :k) = real(basis(:, :k), wp)
   end function leading_vectors

   !> The leading columns of U diag(s): the narrower root that is closest to A A^T.
   subroutine leading_root(a, root, status, comm)
      real(wp), intent(in) :: a(:, :)
      real(wp), intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

      real(dp), allocatable :: left(:, :), values(:), right(:, :)
      integer :: k

      call signed_svd(a, left, values, right, status, comm)
      if (failed(status)) return
      k = min(size(root, 2), size(values))
      root(:, :k) = real(scaled_columns(left(:, :k), values(:k)), wp)
      root(:, k + 1:) = 0
   end subroutine leading_root

   !> The thin SVD. LAPACK and ScaLAPACK choose other signs, so here each right vector's first
   !> large entry is positive.
   subroutine signed_svd(a, u, s, v, status, comm)
      real(wp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: u(:, :), s(:), v(:, :)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

      real(dp), parameter :: large = 0.61_dp  ! of the largest entry: no ratio that symmetry gives
      class(team_type), allocatable :: team
      integer :: i, j

      call form_team(0, team, status, comm)
      call require(all(ieee_is_finite(a)), "the matrix has NaN or infinity", status)
      call require_same(team, shape(a), "the sizes", status)
      if (.not. failed(status)) call team%svd(real(a, dp), u, s, v, status)
      call team%release()
      if (failed(status)) return
      do j = 1, size(s)
         i = findloc(abs(v(:, j)) >= large*maxval(abs(v(:, j))), .true., dim=1)
         if (v(i, j) > 0) cycle
         u(:, j) = -u(:, j)
         v(:, j) = -v(:, j)
      end do
   end subroutine signed_svd

   !> Applies a model, or an observation operator, to each of the states.
   subroutine apply_to_columns(hook, l, states, results, status, comm)
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: l
      real(wp), intent(in) :: states(:, :)
      real(wp), intent(inout) :: results(:, :)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm

      real(wp), allocatable :: own(:, :), observed(:, :)
      class(team_type), allocatable :: team
      integer :: rows, first, last

      rows = size(states, 1)
      if (allocated(hook%given)) rows = size(hook%given)
      call require(all(shape(results) == [rows, size(states, 2)]), "matrixout must have a " &
                   //"column for each result, with dimspacestate or numberobs rows", status)
      call agree(status, comm, sizes=[shape(states), rows, l])
      if (failed(status) .or. size(results) == 0) return
      call pk_rows(size(states, 1), first, last, status%code, status%message, comm)
      if (failed(status)) return
      own = states(first:last, :)
      if (allocated(hook%given)) allocate (observed(rows, size(states, 2)))
      call form_team(size(own, 1), team, status, comm)
      call evaluate(team, hook, l, own, status, observed)
      call team%release()
      if (failed(status)) return
      if (allocated(observed)) then
         results = observed
      else
         call pk_gather(own, results, status%code, status%message, comm)
      end if
   end subroutine apply_to_columns

end module pk_api_matrices
