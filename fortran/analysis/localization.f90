!> Which observations reach a variable, and with what Gaspari-Cohn weight.
!>
!> Observations are hashed by their cell in a grid as wide as the radius, so a search looks at the
!> neighbouring cells only. A NaN coordinate is near everything along its axis.
!>
!> Positions may have further entries after their coordinates. Those of an observation are its own
!> radius, its own vertical radius, and its weight on each group of variables. That of a variable
!> is the number of its group.
module pk_analysis_localization
   use, intrinsic :: ieee_arithmetic, only: ieee_is_nan
   use pk_linalg_kinds, only: dp, i8
   implicit none
   private
   public :: index_sites, nearby, group_rows, nearest_variables

   real(dp), parameter :: earth_radius = 6371.0088_dp  !< km
   integer, parameter :: indexed_axes = 3
   integer, parameter :: own_radius = 1, own_vertical_radius = 2  !< rows of `reaches`

   type, public :: localization_type
      real(dp), allocatable :: places(:, :)  !< of this rank's variables, (axes, n)
      real(dp), allocatable :: sites(:, :)   !< of the observations, (axes, p)
      real(dp), allocatable :: period(:)     !< (axes); 0 for an axis that does not wrap
      real(dp) :: radius = 0                 !< for observations with none of their own
      real(dp) :: vertical_radius = -1       !< unless negative, the last axis is the vertical
      logical :: great_circle = .false.      !< the first axes are latitude and longitude; km
   end type localization_type

   type, public :: index_type
      integer :: axes                        !< horizontal ones; a sphere has three
      integer :: coordinates                 !< of a position as it is given
      real(dp) :: width(indexed_axes)
      logical :: great_circle, has_vertical
      real(dp), allocatable :: reaches(:, :) !< each site's two radii, and its weights on the groups
      real(dp), allocatable :: period(:), points(:, :)  !< the height comes last
      integer(i8) :: wrap(indexed_axes)      !< cells in a period, or 0
      integer(i8), allocatable :: cells(:, :)
      integer, allocatable :: head(:), next(:)  !< lists of sites; list 0 has those with no cell
   end type index_type

contains

   subroutine index_sites(setup, self)
      type(localization_type), intent(in) :: setup
      type(index_type), intent(out) :: self

      real(dp) :: reach, widest
      integer :: p, i, axis, list

      p = size(setup%sites, 2)
      self%coordinates = size(setup%period)
      self%has_vertical = setup%vertical_radius >= 0
      if (size(setup%sites, 1) > self%coordinates) then
         self%reaches = setup%sites(self%coordinates + 1:, :)
      else
         self%reaches = spread([setup%radius, setup%vertical_radius], 2, p)
      end if
      self%great_circle = setup%great_circle
      self%axes = self%coordinates - merge(1, 0, self%has_vertical)
      self%period = setup%period
      if (self%great_circle) then
         self%axes = 3
         self%period = [0, 0, 0]
      end if
      allocate (self%points(self%axes + 1, p), self%cells(indexed_axes, p), self%next(p))
      do i = 1, p
         self%points(:, i) = point_of(self, setup%sites(:, i))
      end do

      ! A chord is shorter than its arc, so cells as wide as the radius serve on a sphere too.
      reach = maxval(abs(self%points), mask=.not. ieee_is_nan(self%points))
      widest = max(maxval(self%reaches(own_radius, :)), 0.0_dp)
      self%width = max(widest*(1 + 1.0e-6_dp), 1.0e-9_dp*max(reach, 0.0_dp), tiny(reach))
      self%wrap = 0
      do axis = 1, min(self%axes, indexed_axes)
         if (self%period(axis) == 0) cycle
         self%wrap(axis) = max(1_i8, int(min(self%period(axis)/self%width(axis), 1.0e9_dp), i8))
         self%width(axis) = self%period(axis)/self%wrap(axis)
      end do
      allocate (self%head(0:2*p + 1), source=0)
      do i = p, 1, -1
         list = 0
         self%cells(:, i) = 0
         if (.not. any(ieee_is_nan(self%points(:self%axes, i)))) then
            self%cells(:, i) = cell_of(self, self%points(:, i))
            list = slot(self%cells(:, i), 2*p + 1)
         end if
         self%next(i) = self%head(list)
         self%head(list) = i
      end do
   end subroutine index_sites

   pure function point_of(self, position) result(point)
      type(index_type), intent(in) :: self
      real(dp), intent(in) :: position(:)
      real(dp) :: point(self%axes + 1)

      real(dp), parameter :: degree = atan(1.0_dp)/45

      point(self%axes + 1) = merge(position(self%coordinates), 0.0_dp, self%has_vertical)
      if (self%great_circle) then
         associate (north => degree*position(1), east => degree*modulo(position(2), 360.0_dp))
            point(:3) = earth_radius*[cos(north)*cos(east), cos(north)*sin(east), sin(north)]
         end associate
      else
         point(:self%axes) = position(:self%axes)
      end if
   end function point_of

   pure function cell_of(self, point) result(cell)
      type(index_type), intent(in) :: self
      real(dp), intent(in) :: point(:)
      integer(i8) :: cell(indexed_axes)

      real(dp), parameter :: farthest = 1.0e15_dp
      integer :: axis

      cell = 0
      do axis = 1, min(self%axes, indexed_axes)
         cell(axis) = floor(max(-farthest, min(point(axis)/self%width(axis), farthest)), i8)
         if (self%wrap(axis) > 0) cell(axis) = modulo(cell(axis), self%wrap(axis))
      end do
   end function cell_of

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

   !> The first `count` of `which` and `weights` are filled. They have room for all sites.
   pure subroutine nearby(self, position, count, which, weights)
      type(index_type), intent(in) :: self
      real(dp), intent(in) :: position(:)
      integer, intent(out) :: count
      integer, intent(inout) :: which(:)
      real(dp), intent(inout) :: weights(:)

      real(dp) :: point(self%axes + 1), weight
      integer(i8) :: home(indexed_axes), cell(indexed_axes)
      integer :: span(indexed_axes), found, visit, site, group, i

      point = point_of(self, position)
      if (any(ieee_is_nan(point(:self%axes)))) then
         found = size(self%next)
         which(:found) = [(i, i=1, found)]
      else
         found = 0
         home = cell_of(self, point)
         span = merge(int(min(self%wrap, 3_i8)), 3, self%wrap > 0)
         span(self%axes + 1:) = 1
         do visit = -1, product(span) - 1
            cell = home + mod(visit/[1, span(1), span(1)*span(2)], span) - span/2
            where (self%wrap > 0) cell = modulo(cell, self%wrap)
            site = self%head(merge(0, slot(cell, size(self%head) - 1), visit < 0))
            do while (site > 0)
               if (visit < 0 .or. all(self%cells(:, site) == cell)) then
                  found = found + 1
                  which(found) = site
               end if
               site = self%next(site)
            end do
         end do
      end if

      group = 0
      if (size(position) > self%coordinates) group = nint(position(size(position)))
      count = 0
      do i = 1, found
         weight = weight_of(self, which(i), point)
         if (group > 0) weight = weight*self%reaches(own_vertical_radius + group, which(i))
         if (weight == 0) cycle
         count = count + 1
         which(count) = which(i)
         weights(count) = weight
      end do
   end subroutine nearby

   !> For each observation, the variable that gives it the most weight, and that weight or 0.
   subroutine nearest_variables(setup, rows, weights)
      type(localization_type), intent(in) :: setup
      integer, intent(out) :: rows(:)
      real(dp), intent(out) :: weights(:)

      type(index_type) :: index
      integer, allocatable :: which(:)
      real(dp), allocatable :: near(:)
      integer :: row, found, k

      allocate (which(size(rows)), near(size(rows)))
      call index_sites(setup, index)
      rows = 0
      weights = 0
      do row = 1, size(setup%places, 2)
         call nearby(index, setup%places(:, row), found, which, near)
         do k = 1, found
            if (near(k) <= weights(which(k))) cycle
            rows(which(k)) = row
            weights(which(k)) = near(k)
         end do
      end do
   end subroutine nearest_variables

   pure real(dp) function weight_of(self, site, point) result(weight)
      type(index_type), intent(in) :: self
      integer, intent(in) :: site
      real(dp), intent(in) :: point(self%axes + 1)

      real(dp) :: gap, squares, distance
      integer :: axis

      squares = 0
      do axis = 1, self%axes
         gap = point(axis) - self%points(axis, site)
         if (self%period(axis) > 0) gap = gap - self%period(axis)*anint(gap/self%period(axis))
         if (gap == gap) squares = squares + gap**2
      end do
      weight = 0
      if (squares > self%reaches(own_radius, site)**2) return
      distance = sqrt(squares)
      if (self%great_circle) distance = 2*earth_radius*asin(min(distance/(2*earth_radius), 1.0_dp))
      weight = gaspari_cohn(distance, self%reaches(own_radius, site))
      gap = abs(point(self%axes + 1) - self%points(self%axes + 1, site))
      if (gap > 0) weight = weight*gaspari_cohn(gap, self%reaches(own_vertical_radius, site))
   end function weight_of

   !> The outer piece is written as a product, so that rounding cannot make it negative.
   pure real(dp) function gaspari_cohn(distance, radius) result(weight)
      real(dp), intent(in) :: distance, radius

      real(dp) :: z

      weight = merge(1, 0, distance == 0)
      if (distance >= radius) return
      z = 2*distance/radius
      if (z <= 1) then
         weight = 1 + z**2*(-5/3.0_dp + z*(0.625_dp + z*(0.5_dp - 0.25_dp*z)))
      else
         weight = (2 - z)**4*(z**2 + 2*z - 0.5_dp)/(12*z)
      end if
   end function gaspari_cohn

   !> Rows that share a position share an analysis. `first` has one row of each such group, and
   !> `next` leads through the rest, to 0.
   subroutine group_rows(places, first, next)
      real(dp), intent(in) :: places(:, :)
      integer, allocatable, intent(out) :: first(:), next(:)

      integer, allocatable :: latest(:)
      integer(i8) :: key(size(places, 1))
      integer :: n, groups, row, at, axis

      n = size(places, 2)
      allocate (first(n), next(n), latest(n + min(n/2 + 1, huge(n) - n)), source=0)
      groups = 0
      do row = 1, n
         do axis = 1, size(key)
            key(axis) = transfer(places(axis, row), 0_i8)
         end do
         at = slot(key, size(latest))
         do while (latest(at) > 0)
            associate (a => places(:, latest(at)), b => places(:, row))
               if (all(a == b .or. (a /= a .and. b /= b))) exit
            end associate
            at = mod(at, size(latest)) + 1
         end do
         if (latest(at) > 0) then
            next(latest(at)) = row
         else
            groups = groups + 1
            first(groups) = row
         end if
         latest(at) = row
      end do
      first = first(:groups)
   end subroutine group_rows

end module pk_analysis_localization
