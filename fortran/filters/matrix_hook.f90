!> A model or an observation operator that is a matrix: dense or sparse, and one for all steps or
!> one for each. It is its own tangent, and is double precision in both builds.
module pk_filters_matrix_hook
   use pk_linalg_dense, only: set_product
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: bad_input, fail, message_length, status_type
   use pk_linalg_tall_update, only: worth_threads
   use pk_parallel_hook, only: hook_type
   implicit none
   private
   public :: has_step, multiply

   !> The arrays stay their owner's. Sparse matrices are stacked, as compressed rows counted from 0.
   type, extends(hook_type), public :: matrix_hook
      integer :: rows = 0
      integer :: steps = 0  !< that have a matrix each; 0 if one serves all
      real(dp), pointer, contiguous :: dense(:, :, :) => null()
      real(dp), pointer, contiguous :: entries(:) => null()
      integer, pointer, contiguous :: columns(:) => null()
      integer(i8), pointer, contiguous :: row_starts(:) => null()
   contains
      procedure :: apply
   end type matrix_hook

contains

   pure logical function has_step(self, step)
      type(matrix_hook), intent(in) :: self
      integer, intent(in) :: step

      has_step = self%steps == 0 .or. (step >= 0 .and. step < self%steps)
   end function has_step

   subroutine apply(self, step, columns, status, output, about)
      class(matrix_hook), intent(in) :: self
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      integer, parameter :: most_values = 2**22  ! in the copies of a batch of columns
      character(len=message_length) :: message
      real(dp), allocatable :: x(:, :), image(:, :)
      integer :: batch, rows, first, last

      if (.not. has_step(self, step)) then
         write (message, "(a, i0, a)") "the model's matrices end with the one from step ", &
            self%steps - 1, ". Give one for each step, or run fewer steps"
         call fail(status, bad_input, message)
         return
      end if
      rows = self%rows
      if (present(output)) rows = size(output, 1)
      batch = min(max(1, most_values/max(size(columns, 1), self%rows)), size(columns, 2))
      allocate (x(size(columns, 1), batch), image(rows, batch))
      do first = 1, size(columns, 2), max(batch, 1)
         last = min(first + batch - 1, size(columns, 2))
         associate (count => last - first + 1)
            x(:, :count) = columns(:, first:last)
            call multiply(self, step, x(:, :count), image(:, :count))
            if (present(output)) then
               output(:, first:last) = real(image(:, :count), wp)
            else
               columns(:, first:last) = real(image(:, :count), wp)
            end if
         end associate
      end do
   end subroutine apply

   !> The step's matrix times X, without the rows of missing observations.
   subroutine multiply(self, step, x, image)
      type(matrix_hook), intent(in) :: self
      integer, intent(in) :: step
      real(dp), contiguous, intent(in) :: x(:, :)
      real(dp), contiguous, intent(out) :: image(:, :)

      real(dp), allocatable :: whole(:, :)
      integer :: found, i

      if (size(image, 1) == self%rows) then
         call multiply_whole(self, step, x, image)
         return
      end if
      allocate (whole(self%rows, size(x, 2)))
      call multiply_whole(self, step, x, whole)
      found = 0
      do i = 1, self%rows
         if (.not. self%given(i)) cycle
         found = found + 1
         image(found, :) = whole(i, :)
      end do
   end subroutine multiply

   subroutine multiply_whole(self, step, x, image)
      type(matrix_hook), intent(in) :: self
      integer, intent(in) :: step
      real(dp), contiguous, intent(in) :: x(:, :)
      real(dp), contiguous, intent(out) :: image(:, :)

      integer, parameter :: piece = 2048  ! rows, whose entries stay in cache for all columns
      integer(i8) :: before
      integer :: earlier, first

      earlier = merge(step, 0, self%steps > 0)
      before = int(earlier, i8)*self%rows
      if (associated(self%dense)) then
         call set_product(image, 1.0_dp, self%dense(:, :, earlier + 1), x, "NN")
      else if (worth_threads(self%rows, size(x, 2))) then
         !$omp parallel do schedule(dynamic)
         do first = 1, self%rows, piece
            call sparse_rows(self, before, first, first + min(piece - 1, self%rows - first), x, &
                             image)
         end do
      else
         call sparse_rows(self, before, 1, self%rows, x, image)
      end if
   end subroutine multiply_whole

   pure subroutine sparse_rows(self, before, first, last, x, image)
      type(matrix_hook), intent(in) :: self
      integer(i8), intent(in) :: before  !< rows of the earlier steps' matrices
      integer, intent(in) :: first, last
      real(dp), contiguous, intent(in) :: x(:, :)
      real(dp), contiguous, intent(inout) :: image(:, :)

      real(dp) :: total
      integer(i8) :: k
      integer :: i, j

      do j = 1, size(x, 2)
         do i = first, last
            total = 0
            do k = self%row_starts(before + i) + 1, self%row_starts(before + i + 1)
               total = total + self%entries(k)*x(self%columns(k) + 1, j)
            end do
            image(i, j) = total
         end do
      end do
   end subroutine sparse_rows

end module pk_filters_matrix_hook
