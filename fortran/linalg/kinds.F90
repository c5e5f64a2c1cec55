!> The one place where precision is chosen. The library is built once for each value of `wp`.
module pk_linalg_kinds
   use, intrinsic :: iso_c_binding, only: c_double, c_float, c_int64_t
   implicit none
   private
   public :: to_state_precision, to_double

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

contains

   !> These two move a matrix, and copy it only if the precisions differ.
   pure subroutine to_state_precision(from, to)
      real(dp), allocatable, intent(inout) :: from(:, :)
      real(wp), allocatable, intent(out) :: to(:, :)

#ifdef PK_SINGLE
      to = real(from, wp)
      deallocate (from)
#else
      call move_alloc(from, to)
#endif
   end subroutine to_state_precision

   pure subroutine to_double(from, to)
      real(wp), allocatable, intent(inout) :: from(:, :)
      real(dp), allocatable, intent(out) :: to(:, :)

#ifdef PK_SINGLE
      to = real(from, dp)
      deallocate (from)
#else
      call move_alloc(from, to)
#endif
   end subroutine to_double

end module pk_linalg_kinds
