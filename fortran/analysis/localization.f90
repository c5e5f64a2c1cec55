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
   use pk_analysis_places, only: earth_radius, places_type, point_of, same_coordinates, slot
   use pk_linalg_kinds, only: dp, i8
   implicit none
   private
   public :: index_sites, nearby, nearest_variables

   integer, parameter :: indexed_axes = 3
   integer, parameter :: own_radius = 1, own_vertical_radius = 2  !< rows of `reaches`
   integer(i8), parameter :: no_cell = huge(1_i8)

   type, public :: localization_type
      type(places_type) :: places            !< of this rank's variables
      real(dp), allocatable :: sites(:, :)   !< of the observations, (axes, p)
      real(dp), allocatable :: period(:)     !< (axes); 0 for an axis that does not wrap
      real(dp) :: radius = 0                 !< for observations with none of their own
      real(dp) :: vertical_radius = -1       !< unless negative, the last axis is the vertical
      logical :: great_circle = .false.      !< the first axes are latitude and longitude; km
   end type localization_type

   type, public :: index_type
      integer :: axes                        !< horizontal ones; a sphere has three
      real(dp) :: width(indexed_axes)
      logical :: great_circle, has_vertical
      real(dp), allocatable :: reaches(:, :) !< each site's two radii, and its weights on the groups
      real(dp), allocatable :: period(:), points(:, :)  !< any height comes last
      integer(i8) :: wrap(indexed_axes)      !< cells in a period, or 0
      integer(i8), allocatable :: cells(:, :)
      integer, allocatable :: head(:), next(:)  !< lists of sites; list 0 has those with no cell
   end type index_type

   !> What a search has found. The next one, a level higher or a cell further, can use most of it.
   type, public :: search_type
      private
      integer(i8) :: cell(indexed_axes) = no_cell
      integer :: in_cells = 0                !< sites in and around that cell, in `candidates`
      integer :: reaching = 0                !< those that reach the column, in `sites`
      integer, allocatable :: candidates(:), sites(:)
      real(dp), allocatable :: column(:), weights(:)
   end type search_type

contains

   subroutine index_sites(setup, self)
      type(localization_type), intent(in) :: setup
      type(index_type), intent(out) :: self

      real(dp) :: reach, widest
      integer :: p, coordinates, i, axis, list

      p = size(setup%sites, 2)
      coordinates = size(setup%period)
      self%has_vertical = setup%vertical_radius >= 0
      if (size(setup%sites, 1) > coordinates) then
         self%reaches = setup%sites(coordinates + 1:, :)
      else
         self%reaches = spread([setup%radius, setup%vertical_radius], 2, p)
      end if
      self%great_circle = setup%great_circle
      self%axes = coordinates - merge(1, 0, self%has_vertical)
      self%period = setup%period
      if (self%great_circle) then
         self%axes = 3
         self%period = [0, 0, 0]
      end if
      allocate (self%points(self%axes + merge(1, 0, self%has_vertical), p))
      allocate (self%cells(indexed_axes, p), self%next(p))
      do i = 1, p
         call point_of(setup%sites(:coordinates, i), self%great_circle, self%points(:, i))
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

   !> The observations that reach a point of `places_type`, and their weights. The first `count` of
   !> `which` and `weights` are filled. They have room for all sites.
   pure subroutine nearby(self, point, last, count, which, weights)
      type(index_type), intent(in) :: self
      real(dp), intent(in) :: point(:)
      type(search_type), intent(inout) :: last
      integer, intent(out) :: count
      integer, intent(inout) :: which(:)
      real(dp), intent(inout) :: weights(:)

      real(dp) :: weight, gap
      integer :: site, group, i

      call search_column(self, point(:self%axes), last)
      group = 0
      if (size(point) > size(self%points, 1)) group = nint(point(size(point)))
      count = 0
      do i = 1, last%reaching
         site = last%sites(i)
         weight = last%weights(i)
         if (self%has_vertical) then
            gap = abs(point(self%axes + 1) - self%points(self%axes + 1, site))
            if (gap > 0) weight = weight*gaspari_cohn(gap, self%reaches(own_vertical_radius, site))
         end if
         if (group > 0) weight = weight*self%reaches(own_vertical_radius + group, site)
         if (weight == 0) cycle
         count = count + 1
         which(count) = site
         weights(count) = weight
      end do
   end subroutine nearby

   !> Finds the sites that reach a column, unless it is that of the last search.
   pure subroutine search_column(self, column, last)
      type(index_type), intent(in) :: self
      real(dp), intent(in) :: column(:)  !< its horizontal coordinates
      type(search_type), intent(inout) :: last

      real(dp) :: weight
      integer :: i

      if (.not. allocated(last%column)) then
         allocate (last%column(size(column)), last%weights(size(self%next)))
         allocate (last%candidates(size(self%next)), last%sites(size(self%next)))
      else if (same_coordinates(column, last%column)) then
         return
      end if
      last%column(:) = column
      call search_cell(self, column, last)
      last%reaching = 0
      do i = 1, last%in_cells
         weight = horizontal_weight(self, last%candidates(i), column)
         if (weight == 0) cycle
         last%reaching = last%reaching + 1
         last%sites(last%reaching) = last%candidates(i)
         last%weights(last%reaching) = weight
      end do
   end subroutine search_column

   !> Lists the sites in and around a column's cell, unless it is that of the last search.
   pure subroutine search_cell(self, column, last)
      type(index_type), intent(in) :: self
      real(dp), intent(in) :: column(:)
      type(search_type), intent(inout) :: last

      integer(i8) :: home(indexed_axes), cell(indexed_axes)
      integer :: span(indexed_axes), visit, site

      if (any(column /= column)) then
         last%in_cells = size(self%next)
         last%candidates(:) = [(site, site=1, last%in_cells)]
         last%cell = no_cell
         return
      end if
      home = cell_of(self, column)
      if (all(home == last%cell)) return
      last%cell = home
      last%in_cells = 0
      span = merge(int(min(self%wrap, 3_i8)), 3, self%wrap > 0)
      span(self%axes + 1:) = 1
      do visit = -1, product(span) - 1
         cell = home + mod(visit/[1, span(1), span(1)*span(2)], span) - span/2
         where (self%wrap > 0) cell = modulo(cell, self%wrap)
         site = self%head(merge(0, slot(cell, size(self%head) - 1), visit < 0))
         do while (site > 0)
            if (visit < 0 .or. all(self%cells(:, site) == cell)) then
               last%in_cells = last%in_cells + 1
               last%candidates(last%in_cells) = site
            end if
            site = self%next(site)
         end do
      end do
   end subroutine search_cell

   !> For each observation, the first variable that gives it the most weight, and that weight or 0.
   subroutine nearest_variables(setup, rows, weights)
      type(localization_type), intent(in) :: setup
      integer, intent(out) :: rows(:)
      real(dp), intent(out) :: weights(:)

      type(index_type) :: index
      type(search_type) :: last
      integer, allocatable :: which(:)
      real(dp), allocatable :: near(:)
      integer :: position, row, found, k

      allocate (which(size(rows)), near(size(rows)))
      call index_sites(setup, index)
      rows = 0
      weights = 0
      do position = 1, size(setup%places%points, 2)
         row = setup%places%rows(setup%places%starts(position))
         call nearby(index, setup%places%points(:, position), last, found, which, near)
         do k = 1, found
            if (near(k) < weights(which(k))) cycle
            if (near(k) == weights(which(k)) .and. row > rows(which(k))) cycle
            rows(which(k)) = row
            weights(which(k)) = near(k)
         end do
      end do
   end subroutine nearest_variables

   pure real(dp) function horizontal_weight(self, site, column) result(weight)
      type(index_type), intent(in) :: self
      integer, intent(in) :: site
      real(dp), intent(in) :: column(:)

      real(dp) :: gap, squares, distance
      integer :: axis

      squares = 0
      do axis = 1, self%axes
         gap = column(axis) - self%points(axis, site)
         if (self%period(axis) > 0) gap = gap - self%period(axis)*anint(gap/self%period(axis))
         if (gap == gap) squares = squares + gap**2
      end do
      weight = 0
      if (squares > self%reaches(own_radius, site)**2) return
      distance = sqrt(squares)
      if (self%great_circle) distance = 2*earth_radius*asin(min(distance/(2*earth_radius), 1.0_dp))
      weight = gaspari_cohn(distance, self%reaches(own_radius, site))
   end function horizontal_weight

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

end module pk_analysis_localization
