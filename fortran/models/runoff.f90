!> One day of rainfall and runoff in each cell of a basin. All amounts are mm over the cell.
!>
!> Snow melts by degree-days. The soil is a spread of buckets, of which the full ones overflow.
!> That runoff passes three quick stores in a row, or one slow store, all linear. A share of the
!> quick runoff waits a day first, as the rain that falls late in a day does. A cell's flow is the
!> mean runoff of all cells that drain through it.
module pk_models_runoff
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: advance_runoff

   integer, parameter, public :: stores = 8, constants = 10, drivers = 3
   integer, parameter :: snow = 1, soil = 2, waiting = 3, quick = 4, slow = 7, flow = 8
   integer, parameter :: capacity = 1, unevenness = 2, quick_share = 3, quick_rate = 4
   integer, parameter :: slow_rate = 5, evaporation_factor = 6, melt_rate = 7, melt_point = 8
   integer, parameter :: catch = 9, delay = 10

contains

   !> `order` lists the cells from the sources down. `downstream` is 0 at an outlet.
   subroutine advance_runoff(order, downstream, parameters, weather, states)
      integer, intent(in) :: order(:), downstream(:)
      real(dp), intent(in) :: parameters(:, :, :)  !< (cells, constants, members)
      real(dp), intent(in) :: weather(:, :, :)     !< precipitation, evaporation, temperature
      real(wp), intent(inout) :: states(:, :, :)   !< (cells, stores, members)

      real(dp) :: total(0:size(order)), area(0:size(order)), x(stores)
      integer :: member, i, cell

      !$omp parallel do private(total, area, x, i, cell) if (size(states) > 100000)
      do member = 1, size(states, 3)
         total = 0
         area = 1
         do i = 1, size(order)
            cell = order(i)
            x = max(real(states(cell, :, member), dp), 0.0_dp)
            call one_cell(parameters(cell, :, member), weather(cell, :, member), x)
            total(cell) = total(cell) + x(flow)
            total(downstream(cell)) = total(downstream(cell)) + total(cell)
            area(downstream(cell)) = area(downstream(cell)) + area(cell)
            x(flow) = total(cell)/area(cell)
            states(cell, :, member) = real(x, wp)
         end do
      end do
   end subroutine advance_runoff

   pure subroutine one_cell(p, weather, x)
      real(dp), intent(in) :: p(:), weather(:)
      real(dp), intent(inout) :: x(stores)

      real(dp) :: water, frozen, melt, most, level, held, passing, base
      integer :: k

      associate (warmth => weather(3) - p(melt_point))
         frozen = min(max(0.5_dp - warmth/4, 0.0_dp), 1.0_dp)  ! sleet within 2 degrees
         x(snow) = x(snow) + frozen*p(catch)*weather(1)
         melt = min(x(snow), p(melt_rate)*max(warmth, 0.0_dp))
      end associate
      x(snow) = x(snow) - melt
      water = (1 - frozen)*weather(1) + melt

      ! The buckets that hold less than `level` are full. Soil above its capacity overflows too.
      most = p(capacity)/(1 + p(unevenness))
      level = p(capacity)*(1 - max(1 - x(soil)/most, 0.0_dp)**(1/(1 + p(unevenness))))
      held = most*(1 - max(1 - (level + water)/p(capacity), 0.0_dp)**(1 + p(unevenness)))
      water = max(water + x(soil) - held, 0.0_dp)
      x(soil) = held*exp(-p(evaporation_factor)*weather(2)/most)

      passing = x(waiting) + (1 - p(delay))*p(quick_share)*water
      x(waiting) = p(delay)*p(quick_share)*water
      do k = quick, quick + 2
         x(k) = x(k) + passing
         passing = p(quick_rate)*x(k)
         x(k) = x(k) - passing
      end do
      x(slow) = x(slow) + (1 - p(quick_share))*water
      base = p(slow_rate)*x(slow)
      x(slow) = x(slow) - base
      x(flow) = passing + base
   end subroutine one_cell

end module pk_models_runoff
