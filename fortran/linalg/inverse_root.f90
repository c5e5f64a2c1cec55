!> Functions of C = I + G, for a small semidefinite G, applied to vectors with no eigenvectors.
!>
!>    1 / sqrt(c) = (2 / pi) integral dt / (t^2 + c)
!>
!> The midpoint rule in u, where t = sn(u) / cn(u), converges geometrically on a given range of c.
!> Once C is tridiagonal, each of its nodes costs one pass over a vector.
module pk_linalg_inverse_root
   use pk_linalg_dense, only: mirror_lower, times
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: factor_shifts, apply_functions, lost_share

   real(dp), parameter, public :: largest_trace = 1.0e6_dp  !< of G, for full precision
   integer, parameter :: nodes = 32, lanes = 4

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
      integer :: n = 0
      real(dp), allocatable :: matrix(:, :)  !< G in its corner; then Q's reflections, as columns
      real(dp), allocatable :: lower(:, :), inverse(:, :), work(:, :)  !< (0:nodes, n)
   end type shifted_type

contains

   !> G is the leading n x n corner of `self%matrix`, with both triangles.
   pure subroutine factor_shifts(self, n)
      type(shifted_type), intent(inout) :: self
      integer, intent(in) :: n

      real(dp) :: diagonal(n), beside(n)
      integer :: i

      if (.not. allocated(self%lower)) then
         allocate (self%lower(0:nodes, size(self%matrix, 1)))
         allocate (self%inverse, self%work, mold=self%lower)
      end if
      self%n = n
      call tridiagonalize(n, size(self%matrix, 1), self%matrix, diagonal, beside)
      self%inverse(:, 1) = 1/(diagonal(1) + (1 + shift))
      do i = 2, n
         self%lower(:, i) = beside(i - 1)*self%inverse(:, i - 1)
         self%inverse(:, i) = 1/(diagonal(i) + (1 + shift) - beside(i - 1)*self%lower(:, i))
      end do
   end subroutine factor_shifts

   !> Householder's method. Each reflection is I - v v^T, with v below the diagonal of `a`.
   !> LAPACK's dsytrd spends most of its time on calls at these sizes, and takes locks in threads.
   pure subroutine tridiagonalize(n, lda, a, diagonal, beside)
      integer, intent(in) :: n, lda
      real(dp), intent(inout) :: a(lda, n)
      real(dp), intent(out) :: diagonal(n), beside(n)

      real(dp) :: v(n), w(n), length
      integer :: k, j

      do k = 1, n - 1
         diagonal(k) = a(k, k)
         v(k + 1:) = a(k + 1:n, k)
         length = sqrt(inner(n - k, v(k + 1:), v(k + 1:)))
         beside(k) = -sign(length, v(k + 1))
         a(k + 1:n, k) = 0
         if (length < sqrt(tiny(length))/epsilon(length)) cycle
         v(k + 1) = v(k + 1) - beside(k)
         v(k + 1:) = v(k + 1:)*(1/sqrt(length*abs(v(k + 1))))
         a(k + 1:n, k) = v(k + 1:)
         w(k + 1:) = 0
         do j = k + 1, n
            w(k + 1:) = w(k + 1:) + a(k + 1:n, j)*v(j)
         end do
         w(k + 1:) = w(k + 1:) - inner(n - k, w(k + 1:), v(k + 1:))/2*v(k + 1:)
         do j = k + 1, n
            a(k + 1:n, j) = a(k + 1:n, j) - v(k + 1:)*w(j) - w(k + 1:)*v(j)
         end do
      end do
      diagonal(n) = a(n, n)
   end subroutine tridiagonalize

   !> C^-1 b, and (C + C^(1/2))^-1 b.
   pure subroutine apply_functions(self, b, solved, rooted)
      type(shifted_type), intent(inout) :: self
      real(dp), intent(in) :: b(self%n)
      real(dp), intent(out) :: solved(self%n), rooted(self%n)

      integer :: n, i

      n = self%n
      solved = b
      do i = 1, n - 1
         call reflect(n - i, self%matrix(i + 1:n, i), solved(i + 1:))
      end do
      associate (x => self%work)
         x(:, 1) = solved(1)
         do i = 2, n
            x(:, i) = solved(i) - self%lower(:, i)*x(:, i - 1)
         end do
         do i = n, 1, -1
            x(:, i) = x(:, i)*self%inverse(:, i)
            if (i < n) x(:, i) = x(:, i) - self%lower(:, i + 1)*x(:, i + 1)
            solved(i) = x(0, i)
            rooted(i) = inner(nodes, x(1:, i), weight)
         end do
      end associate
      do i = n - 1, 1, -1
         call reflect(n - i, self%matrix(i + 1:n, i), solved(i + 1:))
         call reflect(n - i, self%matrix(i + 1:n, i), rooted(i + 1:))
      end do
   end subroutine apply_functions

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
      allocate (share(n, n), q(n, n))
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
      call multiply_reflections(n, size(self%matrix, 1), self%matrix, q)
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

   !> Q, from the reflections that `tridiagonalize` has left. Rows in strips stay in registers.
   pure subroutine multiply_reflections(n, lda, a, q)
      integer, intent(in) :: n, lda
      real(dp), intent(in) :: a(lda, n)
      real(dp), intent(out) :: q(n, n)

      integer, parameter :: strip = 20
      real(dp) :: rows(strip, n), w(strip)
      integer :: first, last, i, j, k

      do first = 1, n, strip
         last = min(first + strip - 1, n)
         rows = 0
         do j = first, last
            rows(j - first + 1, j) = 1
         end do
         do i = 1, n - 1
            w = 0
            do j = i + 1, n
               !$omp simd
               do k = 1, strip
                  w(k) = w(k) + rows(k, j)*a(j, i)
               end do
            end do
            do j = i + 1, n
               !$omp simd
               do k = 1, strip
                  rows(k, j) = rows(k, j) - w(k)*a(j, i)
               end do
            end do
         end do
         q(first:last, :) = rows(:last - first + 1, :)
      end do
   end subroutine multiply_reflections

   pure subroutine reflect(n, v, x)
      integer, intent(in) :: n
      real(dp), intent(in) :: v(n)
      real(dp), intent(inout) :: x(n)

      x = x - inner(n, v, x)*v
   end subroutine reflect

   pure real(dp) function inner(n, x, y) result(dot)
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), y(n)

      integer :: i

      dot = 0
      !$omp simd reduction(+:dot)
      do i = 1, n
         dot = dot + x(i)*y(i)
      end do
   end function inner

end module pk_linalg_inverse_root
