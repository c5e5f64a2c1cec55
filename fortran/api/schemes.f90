!> The optional arguments of an ensemble's corrector, checked and put into analysis options.
module pk_api_schemes
   use pk_analysis_methods, only: methods
   use pk_analysis_options, only: analysis_options_type
   use pk_api_arguments, only: given_rows, require
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   implicit none
   private
   public :: check_method, take_inflation, take_localization

contains

   subroutine check_method(method, status)
      integer, intent(in) :: method
      type(status_type), intent(inout) :: status

      character(len=:), allocatable :: names
      integer :: k

      names = ""
      do k = 1, size(methods) - 1
         names = names//" pk_"//trim(methods(k)%name)//","
      end do
      names = names(:len(names) - 1)//" or pk_"//trim(methods(size(methods))%name)
      call require(any(methods%code == method), "method must be"//names, status)
   end subroutine check_method

   subroutine take_inflation(n, taken, carried, status, factor, relaxation, adaptation, history)
      integer, intent(in) :: n
      type(analysis_options_type), intent(inout) :: taken
      real(dp), allocatable, intent(out) :: carried(:, :)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: factor, relaxation, adaptation, history(:, :)

      if (present(factor)) taken%inflation = factor
      if (present(relaxation)) taken%relaxation = relaxation
      if (present(adaptation)) taken%adaptation = adaptation
      call require(taken%inflation > 0 .and. taken%inflation <= huge(1.0_wp), &
                   "inflation must be a positive number", status)
      call require(taken%relaxation >= 0 .and. taken%relaxation <= 1, &
                   "relaxation must be from 0 to 1", status)
      call require(taken%adaptation == 0 .or. (taken%adaptation > 0 .and. taken%inflation > 1 &
                                               .and. present(history)), &
                   "adaptation must be positive, with history and an inflation above 1", status)
      allocate (carried(0, 2))
      if (.not. present(history)) return
      call require(all(shape(history) == [n, 2]) .and. all(history > 0), &
                   "history must have shape (n, 2), and start as 1", status)
      carried = real(history, dp)
   end subroutine take_inflation

   !> `places`, `observed` and `periods` are as `group_places` and `make_scheme` take them.
   subroutine take_localization(n, y, taken, places, observed, periods, status, positions, sites, &
                                radius, vertical_radius, period, great_circle)
      integer, intent(in) :: n
      real(wp), intent(in) :: y(:)
      type(analysis_options_type), intent(inout) :: taken
      real(dp), allocatable, intent(out) :: places(:, :), observed(:, :), periods(:)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: positions(:, :), sites(:, :), period(:)
      real(wp), intent(in), optional :: radius, vertical_radius
      logical, intent(in), optional :: great_circle

      integer :: axes, horizontal

      allocate (places(0, 0), observed(0, 0), periods(0))
      call require(all([present(sites), present(radius)] .eqv. present(positions)), &
                   "positions, observation_positions and radius go together", status)
      if (failed(status) .or. .not. present(positions)) return
      axes = size(positions, 1)
      horizontal = axes - merge(1, 0, present(vertical_radius))
      call require(horizontal > 0 .and. size(positions, 2) == n &
                   .and. all(shape(sites) == [axes, size(y)]), &
                   "positions must be (axes, n), and observation_positions (axes, p)", status)
      call require(.not. (any(abs(positions) > huge(y)) .or. any(abs(sites) > huge(y))), &
                   "a position is infinite", status)
      call require(radius >= 0, "radius must not be negative", status)
      if (failed(status)) return
      places = real(positions, dp)
      observed = real(sites(:, given_rows(y)), dp)
      periods = spread(0.0_dp, 1, axes)
      taken%radius = radius
      if (present(vertical_radius)) then
         call require(vertical_radius >= 0, "vertical_radius must not be negative", status)
         taken%vertical_radius = vertical_radius
      end if
      if (present(period)) then
         call require(size(period) == horizontal .and. all(period >= 0 .and. period <= huge(y)), &
                      "period must have a length, or 0, for each horizontal axis", status)
         if (.not. failed(status)) periods(:horizontal) = period
      end if
      if (present(great_circle)) taken%great_circle = merge(1, 0, great_circle)
      if (taken%great_circle /= 0) then
         call require(horizontal == 2 .and. .not. (any(abs(positions(1, :)) > 90) &
                                                   .or. any(abs(sites(1, :)) > 90)), &
                      "great_circle needs latitude and longitude, in that order", status)
      end if
   end subroutine take_localization

end module pk_api_schemes
