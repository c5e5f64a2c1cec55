!> The kinds of Algorithm 900. `pre` follows the library that the program is built against.
module precision
   use pykalman900, only: pk_real
   implicit none
   private

   integer, parameter, public :: low = kind(1.0), high = kind(1.0d0), pre = pk_real
   integer, parameter, public :: pin = kind(1), plo = kind(.true.), pch = kind("a")
end module precision
