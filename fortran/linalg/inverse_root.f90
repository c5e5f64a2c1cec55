!> Functions of C = I + G, for a small semidefinite G, applied to vectors with no eigenvectors.
!>
!>    1 / sqrt(c) = (2 / pi) integral dt / (t^2 + c)
!>
!> The midpoint rule in u, where t = sn(u) / cn(u), converges geometrically on a given range of c.
!> Once C is tridiagonal, each of its nodes costs one pass over a vector.
module pk_linalg_inverse_root
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: quadrature, factor_shifts, apply_functions

   real(dp), parameter, public :: largest_trace = 1.0e6_dp  !< of G, for full precision
   integer, parameter :: nodes = 32

   type, public :: quadrature_type
      real(dp) :: shift(nodes), weight(nodes)  !< 1 / (c + sqrt(c)) = sum weight / (c + shift)
   end type quadrature_type

   !> C = Q T Q^T, and T + shift = L D L^T for each node. Node 0 is T itself.
   type, public :: shifted_type
      integer :: n = 0
      real(dp), allocatable :: matrix(:, :)  !< G in its corner; then Q's reflections, as columns
      real(dp), allocatable :: lower(:, :), inverse(:, :), work(:, :)  !< (0:nodes, n)
   end type shifted_type

contains

   !> Jacobi's functions come from the arithmetic-geometric mean.
   pure type(quadrature_type) function quadrature() result(rule)
      integer, parameter :: rounds = 7
      real(dp), parameter :: pi = 4*atan(1.0_dp)
      real(dp) :: a, b, mean, ratio(rounds), angle(nodes)
      integer :: i

      a = 1
      b = 1/sqrt(1 + largest_trace)
      do i = 1, rounds
         mean = (a + b)/2
         ratio(i) = (a - b)/(a + b)
         b = sqrt(a*b)
         a = mean
      end do
      angle = 2**rounds*(pi/2)*[(i - 0.5_dp, i=1, nodes)]/nodes
      do i = rounds, 1, -1
         angle = (angle + asin(ratio(i)*sin(angle)))/2
      end do
      rule%shift = tan(angle)**2
      rule%weight = sqrt(cos(angle)**2 + sin(angle)**2/(1 + largest_trace))/(a*nodes)
   end function quadrature

   !> G is the leading n x n corner of `self%matrix`, with both triangles.
   pure subroutine factor_shifts(self, n, rule)
      type(shifted_type), intent(inout) :: self
      integer, intent(in) :: n
      type(quadrature_type), intent(in) :: rule

      real(dp) :: diagonal(n), beside(n), shift(0:nodes)
      integer :: i

      if (.not. allocated(self%lower)) then
         allocate (self%lower(0:nodes, size(self%matrix, 1)))
         allocate (self%inverse, self%work, mold=self%lower)
      end if
      self%n = n
      call tridiagonalize(n, size(self%matrix, 1), self%matrix, diagonal, beside)
      shift = 1 + [0.0_dp, rule%shift]
      self%inverse(:, 1) = 1/(diagonal(1) + shift)
      do i = 2, n
         self%lower(:, i) = beside(i - 1)*self%inverse(:, i - 1)
         self%inverse(:, i) = 1/(diagonal(i) + shift - beside(i - 1)*self%lower(:, i))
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
   pure subroutine apply_functions(self, rule, b, solved, rooted)
      type(shifted_type), intent(inout) :: self
      type(quadrature_type), intent(in) :: rule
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
            rooted(i) = inner(nodes, x(1:, i), rule%weight)
         end do
      end associate
      do i = n - 1, 1, -1
         call reflect(n - i, self%matrix(i + 1:n, i), solved(i + 1:))
         call reflect(n - i, self%matrix(i + 1:n, i), rooted(i + 1:))
      end do
   end subroutine apply_functions

   pure subroutine reflect(n, v, x)
      integer, intent(in) :: n
      real(dp), intent(in) :: v(n)
      real(dp), intent(inout) :: x(n)

      x = x - inner(n, v, x)*v
   end subroutine reflect

   pure real(dp) function inner(n, x, y) result(total)
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), y(n)

      integer :: i

      total = 0
      !$omp simd reduction(+:total)
      do i = 1, n
         total = total + x(i)*y(i)
      end do
   end function inner

end module pk_linalg_inverse_root
