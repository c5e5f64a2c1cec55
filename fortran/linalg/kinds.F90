!> The one place where precision is chosen. The library is built once for each value of `wp`.
module pk_linalg_kinds
   use, intrinsic :: iso_c_binding, only: c_double, c_float, c_int64_t
   implicit none
   private

   integer, parameter, public :: sp = c_float
   integer, parameter, public :: dp = c_double  !< small matrices and sums, in every build
   integer, parameter, public :: i8 = c_int64_t
#ifdef PK_SINGLE
   integer, parameter, public :: wp = sp        !< states, members and modes
#else
   integer, parameter, public :: wp = dp
#endif
   real(dp), parameter, public :: state_epsilon = real(epsilon(1.0_wp), dp)
   !> A spread below this share of the numbers that it came from is what rounding left behind.
   real(dp), parameter, public :: rounding_noise = 32*state_epsilon

end module pk_linalg_kinds
