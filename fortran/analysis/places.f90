!> The distinct positions of a state's variables. Variables at one position share a local analysis.
!>
!> Finding them takes several passes over the state, and depends on no observation and no radius.
!> So a filter does it once.
module pk_analysis_places
   use pk_analysis_options, only: analysis_options_type
   use pk_linalg_kinds, only: dp, i8
   implicit none
   private
   public :: group_places, point_of, same_coordinates, slot

   real(dp), parameter, public :: earth_radius = 6371.0088_dp  !< km

   !> A view of what `group_places` has found. The arrays stay their owner's.
   type, public :: places_type
      real(dp), pointer, contiguous :: points(:, :) => null()  !< of each position, by `point_of`
      integer, pointer, contiguous :: rows(:) => null()        !< the variables, by position
      integer, pointer, contiguous :: starts(:) => null()      !< of each in `rows`, and the end + 1
   end type places_type

contains

   !> The positions of one column, which differ only after their horizontal coordinates, come out
   !> side by side. Otherwise positions and variables keep the order in which they first appear.
   subroutine group_places(options, axes, positions, points, rows, starts)
      type(analysis_options_type), intent(in) :: options
      integer, intent(in) :: axes
      real(dp), intent(in) :: positions(:, :)  !< a column for each variable; see localization.f90
      real(dp), allocatable, intent(out) :: points(:, :)
      integer, allocatable, intent(out) :: rows(:), starts(:)

      integer, allocatable :: label(:), first(:), column(:), order(:), place(:)
      integer :: horizontal, k
      logical :: great_circle

      horizontal = axes - merge(1, 0, options%vertical_radius >= 0)
      great_circle = options%great_circle /= 0
      call label_distinct(positions, label, first)
      if (size(positions, 1) > horizontal) then
         block
            integer, allocatable :: first_of_column(:), column_starts(:)

            call label_distinct(positions(:horizontal, first), column, first_of_column)
            call sort_by_label(column, size(first_of_column), order, column_starts)
         end block
         allocate (place(size(order)))
         place(order) = [(k, k=1, size(order))]
         label = place(label)
         first = first(order)
      end if
      call sort_by_label(label, size(first), rows, starts)
      allocate (points(size(positions, 1) + merge(1, 0, great_circle), size(first)))
      do k = 1, size(first)
         call point_of(positions(:, first(k)), great_circle, points(:, k))
      end do
   end subroutine group_places

   !> Numbers the distinct columns of `keys` as they first appear, which is at `first`.
   subroutine label_distinct(keys, label, first)
      real(dp), intent(in) :: keys(:, :)
      integer, allocatable, intent(out) :: label(:), first(:)

      integer, allocatable :: table(:)  ! a label for each slot of the hash, or 0
      integer(i8) :: bits(size(keys, 1))
      integer :: n, found, row, guess, at, axis

      n = size(keys, 2)
      allocate (label(n), first(n))
      allocate (table(n + min(n/2 + 1, huge(n) - n)), source=0)
      found = 0
      each_row: do row = 1, n
         ! On a grid, a row has the label of the row before it, or else the next one.
         if (row > 1) then
            do guess = label(row - 1), min(label(row - 1) + 1, found)
               label(row) = guess
               if (same_coordinates(keys(:, first(guess)), keys(:, row))) cycle each_row
            end do
         end if
         do axis = 1, size(bits)
            bits(axis) = transfer(keys(axis, row), 0_i8)
         end do
         at = slot(bits, size(table))
         do while (table(at) > 0)
            if (same_coordinates(keys(:, first(table(at))), keys(:, row))) exit
            at = mod(at, size(table)) + 1
         end do
         if (table(at) == 0) then
            found = found + 1
            first(found) = row
            table(at) = found
         end if
         label(row) = table(at)
      end do each_row
      first = first(:found)
   end subroutine label_distinct

   !> A stable counting sort. The items of label k are order(starts(k):starts(k + 1) - 1).
   pure subroutine sort_by_label(label, labels, order, starts)
      integer, intent(in) :: label(:), labels
      integer, allocatable, intent(out) :: order(:), starts(:)

      integer :: item, k

      allocate (order(size(label)))
      allocate (starts(labels + 1), source=0)
      do item = 1, size(label)
         starts(label(item)) = starts(label(item)) + 1
      end do
      starts(1) = starts(1) + 1
      do k = 2, labels + 1
         starts(k) = starts(k) + starts(k - 1)
      end do
      do item = size(label), 1, -1
         starts(label(item)) = starts(label(item)) - 1
         order(starts(label(item))) = item
      end do
   end subroutine sort_by_label

   !> NaN counts as the same as NaN.
   pure logical function same_coordinates(a, b)
      real(dp), intent(in) :: a(:), b(:)

      same_coordinates = all(a == b .or. (a /= a .and. b /= b))
   end function same_coordinates

   !> A position, with any latitude and longitude turned into three Cartesian coordinates in km.
   pure subroutine point_of(position, great_circle, point)
      real(dp), intent(in) :: position(:)
      logical, intent(in) :: great_circle
      real(dp), intent(out) :: point(:)

      real(dp), parameter :: degree = atan(1.0_dp)/45

      if (.not. great_circle) then
         point = position
         return
      end if
      associate (north => degree*position(1), east => degree*modulo(position(2), 360.0_dp))
         point(:3) = earth_radius*[cos(north)*cos(east), cos(north)*sin(east), sin(north)]
      end associate
      point(4:) = position(3:)
   end subroutine point_of

   !> A hash of some integers, from 1 to `slots`.
   pure integer function slot(key, slots)
      integer(i8), intent(in) :: key(:)
      integer, intent(in) :: slots

      integer(i8), parameter :: low31 = 2147483647_i8, multiplier = 2654435761_i8
      integer(i8) :: hash
      integer :: i

      hash = 0
      do i = 1, size(key)
         hash = iand(ieor(hash, ieor(key(i), shiftr(key(i), 33))), low31)*multiplier
         hash = iand(ieor(hash, shiftr(hash, 29)), low31)*multiplier
         hash = iand(shiftr(hash, 21), low31)
      end do
      slot = int(shiftr(hash*slots, 31)) + 1
   end function slot

end module pk_analysis_places
