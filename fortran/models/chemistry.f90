!> Ozone from nitrogen oxides and organic compounds, in the form of a generic reaction set.
!>
!>    1  VOC + light -> RO2 + VOC      4  NO + O3   -> NO2
!>    2  RO2 + NO    -> NO2            5  RO2 + RO2 -> RO2
!>    3  NO2 + light -> NO + O3        6  RO2 + NO2 -> nitrates
!>
!> Concentrations are in ppb. VOC is weighted by reactivity, and the radicals RO2 are in steady
!> state. Each step is implicit in what it consumes, so it is stable and positive at any length.
module pk_models_chemistry
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: photolysis_rate, react

   integer, parameter, public :: o3 = 1, no2 = 2, no = 3, voc = 4, species = 4
   real(dp), parameter, public :: deposition(species) = [0.004_dp, 0.002_dp, 0.0_dp, 0.0_dp]  !< m/s

   ! In 1 / (ppb s) near 298 K, but k1, which is a share of the photolysis rate.
   real(wp), parameter :: k1 = 0.0034_wp, k2 = 0.2_wp, k4 = 4.4e-4_wp, k5 = 0.17_wp, k6 = 0.004_wp

contains

   !> Of NO2 under a clear sky, in 1/s.
   elemental real(dp) function photolysis_rate(cosine)
      real(dp), intent(in) :: cosine  !< of the sun's angle from the zenith

      photolysis_rate = 0
      if (cosine > 1.0e-3_dp) then
         photolysis_rate = 1.165e-2_dp*cosine**0.244_dp*exp(-0.267_dp/cosine)
      end if
   end function photolysis_rate

   !> Reactions 3 and 4 keep NO + NO2 and O3 + NO2, so backward Euler is a quadratic in NO2.
   pure subroutine react(cells, dt, light, ozone, dioxide, oxide, organic)
      integer, intent(in) :: cells
      real(wp), intent(in) :: dt, light  !< s, and the photolysis rate
      real(wp), intent(inout) :: ozone(cells), dioxide(cells), oxide(cells)
      real(wp), intent(in) :: organic(cells)

      real(wp) :: a, b, c, made, sink, radicals, nox, ox, linear, constant
      integer :: i

      do i = 1, cells
         a = max(ozone(i), 0.0_wp)
         b = max(dioxide(i), 0.0_wp)
         c = max(oxide(i), 0.0_wp)
         made = k1*light*max(organic(i), 0.0_wp)
         sink = k2*c + k6*b + 1.0e-6_wp
         radicals = 2*made/(sink + sqrt(sink**2 + 4*k5*made))
         b = b/(1 + dt*k6*radicals)
         nox = b + c
         ! Light renews NO within the step, so reaction 2 is not limited to the NO at its start.
         ox = a + b + dt*k2*radicals*c
         linear = 1 + dt*(light + k4*(nox + ox))
         constant = ox - a + dt*k4*nox*ox
         b = 2*constant/(linear + sqrt(max(linear**2 - 4*dt*k4*constant, 0.0_wp)))
         b = min(b, nox, ox)
         ozone(i) = ox - b
         dioxide(i) = b
         oxide(i) = nox - b
      end do
   end subroutine react

end module pk_models_chemistry
