!> Counter-based normal numbers: Philox 4x32 with ten rounds, then the Box-Muller transform.
!> A draw is a function of (seed, step, purpose, member, index) alone, so threads, task order and
!> restarts cannot change it.
module pk_linalg_random
   use pk_linalg_kinds, only: dp, i8
   implicit none
   private
   public :: standard_normals

   integer, parameter, public :: initial_draw = 0, model_noise = 1, observation_noise = 2
   integer, parameter, public :: program_draw = 3  !< for the user's own program
   integer, parameter, public :: rotation_draw = 4

   type, public :: stream_type
      integer(i8) :: seed
      integer :: step, purpose
   end type stream_type

   integer(i8), parameter :: two32 = 4294967296_i8, low32 = two32 - 1

contains

   !> Entries `first` onwards of one member's sequence.
   pure subroutine standard_normals(stream, member, first, values)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: member, first
      real(dp), intent(out) :: values(:)

      real(dp), parameter :: two_pi = 8*atan(1.0_dp)
      real(dp) :: uniform(4), radius(2), angle(2), normal(4)
      integer :: i, skip, wanted

      do i = 1 - mod(first - 1, 4), size(values), 4
         uniform = (philox(int([(first + i - 2)/4, member - 1, stream%step, stream%purpose], i8), &
                           stream%seed) + 0.5_dp)/two32
         radius = sqrt(-2*log(uniform(1:3:2)))
         angle = two_pi*uniform(2:4:2)
         normal(1:3:2) = radius*cos(angle)
         normal(2:4:2) = radius*sin(angle)
         skip = max(0, 1 - i)
         wanted = min(4, size(values) - i + 1)
         values(i + skip:i + wanted - 1) = normal(1 + skip:wanted)
      end do
   end subroutine standard_normals

   !> Fortran has no unsigned integers, so 32-bit words live in 64-bit ones. The multipliers are
   !> stored less 2^32, which keeps each product in range; the high word gets that part back.
   pure function philox(counter, seed) result(word)
      integer(i8), intent(in) :: counter(4), seed
      integer(i8) :: word(4)

      integer(i8), parameter :: multiplier(2) = [int(z'D2511F53', i8), int(z'CD9E8D57', i8)] - two32
      integer(i8), parameter :: key_step(2) = [int(z'9E3779B9', i8), int(z'BB67AE85', i8)]
      integer(i8) :: key(2), full(2), high(2)
      integer :: round

      word = counter
      key = [iand(seed, low32), shiftr(seed, 32)]
      do round = 1, 10
         full = multiplier*word(1:3:2)
         high = shifta(full, 32) + word(1:3:2)
         word(1) = ieor(ieor(high(2), word(2)), key(1))
         word(3) = ieor(ieor(high(1), word(4)), key(2))
         word(2) = iand(full(2), low32)
         word(4) = iand(full(1), low32)
         key = iand(key + key_step, low32)
      end do
   end function philox

end module pk_linalg_random
