!> From arguments that describe a rank's whole slice to those for the rows that it analyses.
!> An absent argument leaves its result unallocated, which passes for an absent one in turn.
module pk_online_shares
   use pk_api_arguments, only: require
   use pk_linalg_kinds, only: wp
   use pk_linalg_status, only: status_type
   implicit none
   private

   !> The rows from `first` to `last`, of `n`.
   type, public :: share_type
      integer :: n, first, last
   contains
      procedure :: rows, take_values, take_rows, take_columns
   end type share_type

contains

   pure integer function rows(self)
      class(share_type), intent(in) :: self

      rows = self%last - self%first + 1
   end function rows

   !> Of a value for each row, or one for all.
   subroutine take_values(self, name, own, status, given)
      class(share_type), intent(in) :: self
      character(len=*), intent(in) :: name
      real(wp), allocatable, intent(out) :: own(:)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: given(:)

      if (.not. present(given)) return
      call require(any(size(given) == [1, self%n]), &
                   name//" must have a value for each entry, or one for all", status)
      if (size(given) == self%n) then
         own = given(self%first:self%last)
      else if (size(given) == 1) then
         own = spread(given(1), 1, self%rows())
      end if
   end subroutine take_values

   !> Of a matrix with n rows.
   subroutine take_rows(self, name, own, status, given)
      class(share_type), intent(in) :: self
      character(len=*), intent(in) :: name
      real(wp), allocatable, intent(out) :: own(:, :)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: given(:, :)

      if (.not. present(given)) return
      call require(size(given, 1) == self%n, name//" must have n rows", status)
      if (size(given, 1) == self%n) own = given(self%first:self%last, :)
   end subroutine take_rows

   !> Of a matrix with n columns.
   subroutine take_columns(self, name, own, status, given)
      class(share_type), intent(in) :: self
      character(len=*), intent(in) :: name
      real(wp), allocatable, intent(out) :: own(:, :)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: given(:, :)

      if (.not. present(given)) return
      call require(size(given, 2) == self%n, name//" must have n columns", status)
      if (size(given, 2) == self%n) own = given(:, self%first:self%last)
   end subroutine take_columns

end module pk_online_shares
