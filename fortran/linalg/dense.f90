!> Products and orthogonal decompositions of small matrices, always in double precision.
module pk_linalg_dense
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use pk_linalg_blas, only: dgejsv, dgemm, dgeqrf, dgesdd, dorgqr, dsyrk, hold_blas, release_blas
   use pk_linalg_kinds, only: dp
   use pk_linalg_small_factors, only: most_small_values, small_triangularize
   use pk_linalg_status, only: check_allocation, fail, failed, numerical_failure, status_type
   implicit none
   private
   public :: times, set_product, add_product, symmetric_square, add_square, mirror_lower
   public :: triangularize, scaled_columns, centred_rows
   public :: svd, complete_basis, orthogonal_factor, triangular_root, is_small, row_squares

   logical(c_bool), parameter :: yes = .true._c_bool, no = .false._c_bool

   interface
      !> See small_product.c.
      subroutine small_product(rows, columns, inner, alpha, a, lda, b, down_b, across_b, adding, &
                               lower, c, ldc) bind(c, name="pk_small_product")
         import :: c_bool, c_int, dp
         implicit none
         integer(c_int), value, intent(in) :: rows, columns, inner, lda, down_b, across_b, ldc
         real(dp), value, intent(in) :: alpha
         logical(c_bool), value, intent(in) :: adding, lower
         real(dp), intent(in) :: a(*), b(*)
         real(dp), intent(inout) :: c(*)
      end subroutine small_product
   end interface

contains

   !> Below about 1e9 operations, waking BLAS threads costs more than they give. BLAS itself
   !> knows that of the very smallest.
   pure logical(c_bool) function is_small(m, n, k)
      integer, intent(in) :: m, n, k

      is_small = logical(real(m, dp)*n*k < 2.0e8_dp .and. max(m, n, k) > 8, c_bool)
   end function is_small

   !> op(A) op(B), where `form` is "NN", "TN" or "NT".
   function times(a, b, form) result(c)
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)
      character(len=2), intent(in) :: form
      real(dp), allocatable :: c(:, :)

      allocate (c(size(a, merge(1, 2, form(1:1) == "N")), size(b, merge(2, 1, form(2:2) == "N"))))
      call set_product(c, 1.0_dp, a, b, form)
   end function times

   !> C <- alpha op(A) op(B)
   subroutine set_product(c, alpha, a, b, form)
      real(dp), contiguous, intent(out) :: c(:, :)
      real(dp), intent(in) :: alpha
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)
      character(len=2), intent(in) :: form

      call multiply(c, .false., alpha, a, b, form)
   end subroutine set_product

   !> C <- C + alpha op(A) op(B)
   subroutine add_product(c, alpha, a, b, form)
      real(dp), contiguous, intent(inout) :: c(:, :)
      real(dp), intent(in) :: alpha
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)
      character(len=2), intent(in) :: form

      call multiply(c, .true., alpha, a, b, form)
   end subroutine add_product

   subroutine multiply(c, adding, alpha, a, b, form)
      real(dp), contiguous, intent(inout) :: c(:, :)
      logical, intent(in) :: adding
      real(dp), intent(in) :: alpha
      real(dp), contiguous, intent(in) :: a(:, :), b(:, :)
      character(len=2), intent(in) :: form

      integer :: m, n, k

      m = size(c, 1)
      n = size(c, 2)
      k = size(a, merge(2, 1, form(1:1) == "N"))
      if (size(c) == 0) return
      if (k == 0) then
         if (.not. adding) c = 0
      else if (form(1:1) == "N" .and. fits_in_cache(m, n, k)) then
         call small_product(m, n, k, alpha, a, m, b, merge(1, n, form(2:2) == "N"), &
                            merge(k, 1, form(2:2) == "N"), logical(adding, c_bool), no, c, m)
      else
         call hold_blas(is_small(m, n, k))
         call dgemm(form(1:1), form(2:2), m, n, k, alpha, a, size(a, 1), b, size(b, 1), &
                    merge(1.0_dp, 0.0_dp, adding), c, m)
         call release_blas(is_small(m, n, k))
      end if
   end subroutine multiply

   pure logical function fits_in_cache(m, n, k)
      integer, intent(in) :: m, n, k

      fits_in_cache = real(max(m, n), dp)*k <= 2**15
   end function fits_in_cache

   !> C <- A A^T, plus any B B^T, in both triangles.
   subroutine symmetric_square(c, a, b)
      real(dp), contiguous, intent(out) :: c(:, :)
      real(dp), contiguous, intent(in) :: a(:, :)
      real(dp), contiguous, intent(in), optional :: b(:, :)

      call square(c, .false., 1.0_dp, a)
      if (present(b)) call add_square(c, b)
      call mirror_lower(c)
   end subroutine symmetric_square

   !> C <- C + alpha A A^T, in the lower triangle at least. By default alpha is 1.
   subroutine add_square(c, a, alpha)
      real(dp), contiguous, intent(inout) :: c(:, :)
      real(dp), contiguous, intent(in) :: a(:, :)
      real(dp), intent(in), optional :: alpha

      real(dp) :: factor

      factor = 1
      if (present(alpha)) factor = alpha
      if (size(a) > 0) call square(c, .true., factor, a)
   end subroutine add_square

   subroutine square(c, adding, alpha, a)
      real(dp), contiguous, intent(inout) :: c(:, :)
      logical, intent(in) :: adding
      real(dp), intent(in) :: alpha
      real(dp), contiguous, intent(in) :: a(:, :)

      integer :: n, k

      n = size(a, 1)
      k = size(a, 2)
      if (fits_in_cache(n, n, k)) then
         call small_product(n, n, k, alpha, a, n, a, n, 1, logical(adding, c_bool), yes, c, n)
         return
      end if
      call hold_blas(is_small(n, n, k))
      call dsyrk("L", "N", n, k, alpha, a, n, merge(1.0_dp, 0.0_dp, adding), c, n)
      call release_blas(is_small(n, n, k))
   end subroutine square

   pure subroutine mirror_lower(c)
      real(dp), intent(inout) :: c(:, :)

      integer, parameter :: strip = 32  ! rows at a time, so that what is read stays in cache
      integer :: first, i, j

      do first = 1, size(c, 2), strip
         do j = first + 1, size(c, 2)
            do i = first, min(first + strip, j) - 1
               c(i, j) = c(j, i)
            end do
         end do
      end do
   end subroutine mirror_lower

   pure function row_squares(a) result(sums)
      real(dp), intent(in) :: a(:, :)
      real(dp) :: sums(size(a, 1))

      integer :: j

      sums = 0
      do j = 1, size(a, 2)
         sums = sums + a(:, j)**2
      end do
   end function row_squares

   !> A diag(factors)
   pure function scaled_columns(a, factors) result(b)
      real(dp), intent(in) :: a(:, :), factors(:)
      real(dp) :: b(size(a, 1), size(a, 2))

      integer :: j

      do j = 1, size(a, 2)
         b(:, j) = a(:, j)*factors(j)
      end do
   end function scaled_columns

   !> A with the mean of each row taken out. A constant row becomes exactly zero.
   pure function centred_rows(a) result(b)
      real(dp), intent(in) :: a(:, :)
      real(dp) :: b(size(a, 1), size(a, 2))

      real(dp) :: mean(size(a, 1))
      integer :: j

      mean = 0
      do j = 1, size(a, 2)
         b(:, j) = a(:, j) - a(:, 1)
         mean = mean + b(:, j)
      end do
      mean = mean/size(a, 2)
      do j = 1, size(a, 2)
         b(:, j) = b(:, j) - mean
      end do
   end function centred_rows

   !> Thin decomposition A = U diag(s) V^T, largest first.
   !> The usual method blurs every value by eps s(1). With `graded`, the slower Jacobi method
   !> keeps the small values of a matrix whose rows or columns differ widely in size.
   subroutine svd(a, u, s, v, status, graded)
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: u(:, :), s(:), v(:, :)
      type(status_type), intent(inout) :: status
      logical, intent(in), optional :: graded

      real(dp), allocatable :: tall(:, :)
      logical(c_bool) :: small
      logical :: jacobi
      integer :: k, stat

      if (.not. all(abs(a) <= huge(a))) then
         call fail(status, numerical_failure, "the numbers overflowed. Rescale the state")
         return
      end if
      jacobi = .false.
      if (present(graded)) jacobi = graded
      k = minval(shape(a))
      allocate (s(k))
      allocate (tall(maxval(shape(a)), k), stat=stat)
      if (stat == 0) allocate (u(size(a, 1), k), stat=stat)
      if (stat == 0) allocate (v(size(a, 2), k), stat=stat)
      call check_allocation(stat, "a singular value decomposition", status)
      if (failed(status) .or. k == 0) return

      small = is_small(size(tall, 1), k, k)
      call hold_blas(small)
      if (size(a, 1) >= size(a, 2)) then
         tall(:, :) = a
         call tall_svd(tall, u, s, v, jacobi, status)
      else
         tall(:, :) = transpose(a)
         call tall_svd(tall, v, s, u, jacobi, status)
      end if
      call release_blas(small)
   end subroutine svd

   subroutine tall_svd(a, u, s, v, jacobi, status)
      real(dp), contiguous, intent(inout) :: a(:, :)
      real(dp), contiguous, intent(out) :: u(:, :), s(:), v(:, :)
      logical, intent(in) :: jacobi
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: work(:)
      integer, allocatable :: iwork(:)
      real(dp) :: wanted(1)
      integer :: m, n, info

      m = size(a, 1)
      n = size(a, 2)
      if (n <= 2) then
         call narrow_svd(a, u, s, v, info)
         if (info == 0) return
      end if
      allocate (iwork(m + 8*n))
      if (jacobi) then
         allocate (work(2*m + 2*n*n + 70*n + 7))
         call dgejsv("F", "U", "V", "N", "N", "N", m, n, a, m, s, u, m, v, n, work, size(work), &
                     iwork, info)
         s = s*(work(1)/work(2))
      else
         call dgesdd("S", m, n, a, m, s, u, m, v, n, wanted, -1, iwork, info)
         allocate (work(int(wanted(1))))
         call dgesdd("S", m, n, a, m, s, u, m, v, n, work, size(work), iwork, info)
         v = transpose(v)
      end if
      if (info /= 0) then
         call fail(status, numerical_failure, "a singular value decomposition did not converge")
      end if
   end subroutine tall_svd

   !> One rotation makes two columns orthogonal. `info` is 1 if that would not be accurate.
   pure subroutine narrow_svd(a, u, s, v, info)
      real(dp), contiguous, intent(in) :: a(:, :)
      real(dp), contiguous, intent(out) :: u(:, :), s(:), v(:, :)
      integer, intent(out) :: info

      real(dp) :: angle
      integer :: j

      info = 1
      if (maxval(abs(a)) > 1.0e100_dp) return
      v = 1
      if (size(a, 2) == 2) then
         angle = atan2(2*sum(a(:, 1)*a(:, 2)), sum(a(:, 1)**2 - a(:, 2)**2))/2
         v(:, 1) = [cos(angle), sin(angle)]
         v(:, 2) = [-v(2, 1), v(1, 1)]
      end if
      u = matmul(a, v)
      do j = 1, size(a, 2)
         s(j) = sqrt(sum(u(:, j)**2))
         if (s(j) < max(1.0e-100_dp, 0.01_dp*s(1)) .or. s(j) > s(1)) return
         u(:, j) = u(:, j)/s(j)
      end do
      info = 0
   end subroutine narrow_svd

   !> A square orthogonal matrix whose first columns are the orthonormal columns of V.
   function complete_basis(v) result(q)
      real(dp), intent(in) :: v(:, :)
      real(dp), allocatable :: q(:, :)

      real(dp) :: tau(size(v, 1)), work(64*size(v, 1))
      integer :: m, r, info

      m = size(v, 1)
      r = size(v, 2)
      allocate (q(m, m), source=0.0_dp)
      if (r < m) then
         q(:, :r) = v
         call hold_blas(is_small(m, m, r))
         call dgeqrf(m, r, q, m, tau, work, size(work), info)
         call dorgqr(m, m, r, q, m, tau, work, size(work), info)
         call release_blas(is_small(m, m, r))
      end if
      q(:, :r) = v
   end function complete_basis

   !> The Q of a square A = Q R whose R has a positive diagonal.
   function orthogonal_factor(a) result(q)
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable :: q(:, :)

      real(dp) :: tau(size(a, 1)), signs(size(a, 1)), work(64*size(a, 1))
      integer :: m, j, info

      m = size(a, 1)
      q = a
      call hold_blas(is_small(m, m, m))
      call dgeqrf(m, m, q, m, tau, work, size(work), info)
      signs = [(sign(1.0_dp, q(j, j)), j=1, m)]
      call dorgqr(m, m, m, q, m, tau, work, size(work), info)
      call release_blas(is_small(m, m, m))
      q = scaled_columns(q, signs)
   end function orthogonal_factor

   !> A <- A Q, for an orthogonal Q that makes it lower triangular. That keeps A A^T, and each row
   !> is accurate relative to its own size. Columns past the number of rows are left undefined.
   subroutine triangularize(a)
      real(dp), contiguous, intent(inout) :: a(:, :)

      real(dp), allocatable :: tall(:, :), tau(:), work(:)
      integer :: n, k, j, info

      n = size(a, 1)
      k = size(a, 2)
      if (size(a) == 0) return
      if (real(n + 8, dp)*k <= most_small_values) then
         if (small_triangularize(n, k, a)) return
      end if
      allocate (tall(k, n), source=transpose(a))
      allocate (tau(n), work(64*n))
      call hold_blas(is_small(k, n, n))
      call dgeqrf(k, n, tall, k, tau, work, size(work), info)
      call release_blas(is_small(k, n, n))
      do j = 1, min(n, k)
         a(:j - 1, j) = 0
         a(j:, j) = tall(j, j:)
      end do
   end subroutine triangularize

   !> The lower triangular L with L L^T = A A^T and no negative diagonal entry, for A with at least
   !> as many columns as rows.
   function triangular_root(a) result(l)
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable :: l(:, :)

      integer :: j

      l = a
      call triangularize(l)
      l = l(:, :size(a, 1))
      do j = 1, size(l, 2)
         l(j:, j) = sign(1.0_dp, l(j, j))*l(j:, j)
      end do
   end function triangular_root

end module pk_linalg_dense
