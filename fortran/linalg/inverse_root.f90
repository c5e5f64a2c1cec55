!> Functions of C = I + G, for a small semidefinite G, applied to vectors with no eigenvectors.
!>
!>    1 / sqrt(c) = (2 / pi) integral dt / (t^2 + c)
!>
!> The midpoint rule in u, where t = sn(u) / cn(u), converges geometrically on a given range of c.
!> Once C is tridiagonal, each of its nodes costs one pass over a vector.
module pk_linalg_inverse_root
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use pk_linalg_dense, only: mirror_lower, times
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: factor_shifts, apply_functions, lost_share, log_determinant

   real(dp), parameter, public :: largest_trace = 1.0e6_dp  !< of G, for full precision
   integer, parameter :: nodes = 32, lanes = 4
   integer, parameter :: padding = 8  !< columns are a multiple of this long: see reflections.c

   ! The rule  1 / (c + sqrt(c)) = sum weight / (c + shift).  Jacobi's functions come from the
   ! arithmetic-geometric mean of a and b, by Landen's steps.
   integer :: node
   real(dp), parameter :: pi = 4*atan(1.0_dp), b0 = 1/sqrt(1 + largest_trace)
   real(dp), parameter :: a1 = (1 + b0)/2, b1 = sqrt(b0), a2 = (a1 + b1)/2, b2 = sqrt(a1*b1)
   real(dp), parameter :: a3 = (a2 + b2)/2, b3 = sqrt(a2*b2), a4 = (a3 + b3)/2, b4 = sqrt(a3*b3)
   real(dp), parameter :: a5 = (a4 + b4)/2, b5 = sqrt(a4*b4), a6 = (a5 + b5)/2
   real(dp), parameter :: t6(nodes) = 32*pi*[(node - 0.5_dp, node=1, nodes)]/nodes
   real(dp), parameter :: t5(nodes) = (t6 + asin((a5 - b5)/(a5 + b5)*sin(t6)))/2
   real(dp), parameter :: t4(nodes) = (t5 + asin((a4 - b4)/(a4 + b4)*sin(t5)))/2
   real(dp), parameter :: t3(nodes) = (t4 + asin((a3 - b3)/(a3 + b3)*sin(t4)))/2
   real(dp), parameter :: t2(nodes) = (t3 + asin((a2 - b2)/(a2 + b2)*sin(t3)))/2
   real(dp), parameter :: t1(nodes) = (t2 + asin((a1 - b1)/(a1 + b1)*sin(t2)))/2
   real(dp), parameter :: angle(nodes) = (t1 + asin((1 - b0)/(1 + b0)*sin(t1)))/2
   real(dp), parameter :: shift(0:nodes) = [0.0_dp, tan(angle)**2]
   real(dp), parameter :: weight(nodes) = sqrt(cos(angle)**2 + (b0*sin(angle))**2)/(a6*nodes)

   !> C = Q T Q^T, and T + shift = L D L^T for each node. Node 0 is T itself.
   type, public :: shifted_type
      integer :: n = 0, rows = 0
      real(dp), allocatable :: matrix(:)  !< Q's reflections, (rows, n)
      real(dp), allocatable :: lower(:, :), inverse(:, :), work(:, :)  !< (0:nodes, n)
   end type shifted_type

   !> See reflections.c.
   interface
      subroutine tridiagonalize(n, rows, matrix, diagonal, beside, work) &
         bind(c, name="pk_tridiagonalize")
         import :: c_int, dp
         implicit none
         integer(c_int), value, intent(in) :: n, rows
         real(dp), intent(inout) :: matrix(rows, n), work(rows, 3)
         real(dp), intent(out) :: diagonal(n), beside(n)
      end subroutine tridiagonalize

      subroutine reflect(n, rows, matrix, transposed, count, x) bind(c, name="pk_reflect")
         import :: c_bool, c_int, dp
         implicit none
         integer(c_int), value, intent(in) :: n, rows, count
         real(dp), intent(in) :: matrix(rows, n)
         logical(c_bool), value, intent(in) :: transposed
         real(dp), intent(inout) :: x(rows, count)
      end subroutine reflect
   end interface

contains

   !> G has both triangles. The arrays of `self` are used again if they are large enough.
   subroutine factor_shifts(gram, self)
      real(dp), intent(in) :: gram(:, :)
      type(shifted_type), intent(inout) :: self

      real(dp) :: diagonal(size(gram, 1)), beside(size(gram, 1))
      integer :: n, i

      n = size(gram, 1)
      self%n = n
      self%rows = padding*((n + padding - 1)/padding)
      if (allocated(self%lower)) then
         if (size(self%lower, 2) < n) deallocate (self%matrix, self%lower, self%inverse, self%work)
      end if
      if (.not. allocated(self%lower)) then
         allocate (self%matrix(self%rows**2), self%lower(0:nodes, self%rows))
         allocate (self%inverse, self%work, mold=self%lower)
      end if
      call copy_padded(gram, self%rows, self%matrix)
      call tridiagonalize(n, self%rows, self%matrix, diagonal, beside, self%work)
      self%inverse(:, 1) = 1/(diagonal(1) + (1 + shift))
      do i = 2, n
         self%lower(:, i) = beside(i - 1)*self%inverse(:, i - 1)
         self%inverse(:, i) = 1/(diagonal(i) + (1 + shift) - beside(i - 1)*self%lower(:, i))
      end do
   end subroutine factor_shifts

   !> That of C.
   pure real(dp) function log_determinant(self)
      type(shifted_type), intent(in) :: self

      log_determinant = -sum(log(self%inverse(0, :self%n)))
   end function log_determinant

   pure subroutine copy_padded(a, rows, padded)
      real(dp), intent(in) :: a(:, :)
      integer, intent(in) :: rows
      real(dp), intent(out) :: padded(rows, size(a, 2))

      padded(:size(a, 1), :) = a
      if (rows > size(a, 1)) padded(size(a, 1) + 1:, :) = 0
   end subroutine copy_padded

   !> C^-1 b, and (C + C^(1/2))^-1 b.
   subroutine apply_functions(self, b, solved, rooted)
      type(shifted_type), intent(inout) :: self
      real(dp), intent(in) :: b(self%n)
      real(dp), intent(out) :: solved(self%n), rooted(self%n)

      real(dp) :: both(self%rows, 2)
      integer :: n

      n = self%n
      both = 0
      both(:n, 1) = b
      call reflect(n, self%rows, self%matrix, transposed=.true._c_bool, count=1, x=both)
      call solve_nodes(n, self%lower, self%inverse, self%work, both(:, 1), both(:, 2))
      call reflect(n, self%rows, self%matrix, transposed=.false._c_bool, count=2, x=both)
      solved = both(:n, 1)
      rooted = both(:n, 2)
   end subroutine apply_functions

   !> The same with T in place of C. `solved` brings b.
   pure subroutine solve_nodes(n, lower, inverse, forward, solved, rooted)
      integer, intent(in) :: n
      real(dp), intent(in) :: lower(0:nodes, n), inverse(0:nodes, n)
      real(dp), intent(out) :: forward(nodes, n)
      real(dp), intent(inout) :: solved(n), rooted(n)

      real(dp) :: x(nodes), total
      integer :: i, k

      forward(:, 1) = solved(1)
      do i = 2, n
         forward(:, i) = solved(i) - lower(1:, i)*forward(:, i - 1)
         solved(i) = solved(i) - lower(0, i)*solved(i - 1)
      end do
      x = forward(:, n)*inverse(1:, n)
      solved(n) = solved(n)*inverse(0, n)
      do i = n, 1, -1
         total = 0
         !$omp simd reduction(+:total)
         do k = 1, nodes
            total = total + weight(k)*x(k)
         end do
         rooted(i) = total
         if (i == 1) exit
         x = forward(:, i - 1)*inverse(1:, i - 1) - lower(1:, i)*x
         solved(i - 1) = solved(i - 1)*inverse(0, i - 1) - lower(0, i)*solved(i)
      end do
   end subroutine solve_nodes

   !> The matrix  rooted (I - C^-1/2) + plain (I - C^-1).  Both are sums of G (C + shift)^-1, and
   !> each column of a tridiagonal matrix's inverse follows from its diagonal entry.
   function lost_share(self, rooted, plain) result(share)
      type(shifted_type), intent(in) :: self
      real(dp), intent(in) :: rooted, plain
      real(dp), allocatable :: share(:, :)

      real(dp), allocatable :: q(:, :)
      real(dp) :: parts(0:nodes), diagonal(0:nodes), entries(0:nodes), sums(lanes, self%n)
      integer :: n, j

      n = self%n
      allocate (share(n, n))
      allocate (q(self%rows, n), source=0.0_dp)
      parts = [plain, rooted*weight]
      diagonal = self%inverse(:, n)
      do j = n, 1, -1
         if (j < n) diagonal = self%inverse(:, j) + self%lower(:, j + 1)**2*diagonal
         entries = -parts*(1 + shift)*diagonal
         share(j, j) = sum(parts + entries)
         call above_diagonal(j, self%lower, entries, sums)
         share(j, :j - 1) = sum(sums(:, :j - 1), dim=1)
      end do
      call mirror_lower(share)
      do j = 1, n
         q(j, j) = 1
      end do
      call reflect(n, self%rows, self%matrix, transposed=.false._c_bool, count=n, x=q)
      if (self%rows > n) q = q(:n, :)
      share = times(times(q, share, "NN"), q, "NT")
   end function lost_share

   !> Column j of the inverses from their diagonal entries, summed over the nodes lane by lane.
   pure subroutine above_diagonal(j, lower, diagonal, sums)
      integer, intent(in) :: j
      real(dp), intent(in) :: lower(0:nodes, j), diagonal(0:nodes)
      real(dp), intent(out) :: sums(lanes, j)

      real(dp) :: entries(nodes), first
      integer :: i, k

      first = diagonal(0)
      entries = diagonal(1:)
      do i = j - 1, 1, -1
         first = -lower(0, i + 1)*first
         entries = -lower(1:, i + 1)*entries
         !$omp simd
         do k = 1, lanes
            sums(k, i) = sum(entries(k::lanes))
         end do
         sums(1, i) = sums(1, i) + first
      end do
   end subroutine above_diagonal

end module pk_linalg_inverse_root
