!> The daily cycle of vertical mixing in the atmospheric boundary layer.
module pk_models_mixing
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: vertical_diffusivity

contains

   !> Kz = kappa w z (1 - z/h)^2 below the mixing height h, over a weak background.
   !> The layer grows from 07:00, is deepest at 13:30 and has collapsed by 20:00. Wind deepens it
   !> at any hour. The velocity scale w combines friction and convection.
   elemental real(dp) function vertical_diffusivity(z, hour, wind_speed, night_height, day_height)
      real(dp), intent(in) :: z                         !< m above ground
      real(dp), intent(in) :: hour                      !< local solar time
      real(dp), intent(in) :: wind_speed                !< at 10 m, m/s
      real(dp), intent(in) :: night_height, day_height  !< of the layer in calm air, m

      real(dp), parameter :: pi = 4*atan(1.0_dp), von_karman = 0.4_dp, background = 0.1_dp
      real(dp), parameter :: drag = 0.12_dp, convective_speed = 1.2_dp, depth_per_speed = 100
      real(dp) :: daylight, height, speed

      daylight = sin(pi*min(max((modulo(hour, 24.0_dp) - 7)/13, 0.0_dp), 1.0_dp))**2
      height = night_height + (day_height - night_height)*daylight + depth_per_speed*wind_speed
      speed = hypot(drag*max(wind_speed, 0.5_dp), convective_speed*daylight)
      vertical_diffusivity = background + von_karman*speed*z*max(1 - z/height, 0.0_dp)**2
   end function vertical_diffusivity

end module pk_models_mixing
