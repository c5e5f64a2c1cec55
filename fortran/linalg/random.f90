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
   integer, parameter, public :: rotation_draw = 4, resampling_draw = 5, jitter_draw = 6

   type, public :: stream_type
      integer(i8) :: seed
      integer :: step, purpose
   end type stream_type

   integer(i8), parameter :: two32 = 4294967296_i8, low32 = two32 - 1
   ! Counters go through in fixed groups, so that every loop is a whole number of vectors.
   integer, parameter :: lanes = 32

contains

   !> Entries `first` onwards of one member's sequence. Each counter gives four.
   pure subroutine standard_normals(stream, member, first, values)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: member, first
      real(dp), intent(out) :: values(:)

      real(dp) :: uniform(lanes, 4), pairs(lanes, 4), normal(4*lanes)
      integer :: i, k, skip, wanted

      do i = 1 - mod(first - 1, 4), size(values), 4*lanes
         call philox(stream, member, (first + i - 2)/4, uniform)
         call box_muller(uniform(:, 1:2), pairs(:, 1:2))
         call box_muller(uniform(:, 3:4), pairs(:, 3:4))
         do k = 1, lanes
            normal(4*k - 3:4*k) = pairs(k, :)
         end do
         skip = max(0, 1 - i)
         wanted = min(4*lanes, size(values) - i + 1)
         values(i + skip:i + wanted - 1) = normal(1 + skip:wanted)
      end do
   end subroutine standard_normals

   !> Fortran has no unsigned integers, so 32-bit words live in 64-bit ones. The multipliers are
   !> stored less 2^32, which keeps each product in range; the high word gets that part back.
   pure subroutine philox(stream, member, counter, uniform)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: member, counter
      real(dp), intent(out) :: uniform(lanes, 4)

      integer(i8), parameter :: multiplier(2) = [int(z'D2511F53', i8), int(z'CD9E8D57', i8)] - two32
      integer(i8), parameter :: key_step(2) = [int(z'9E3779B9', i8), int(z'BB67AE85', i8)]
      integer(i8) :: word(lanes, 4), key(2), first, third, low(2)
      integer :: round, i

      word(:, 1) = [(int(counter, i8) + i, i=0, lanes - 1)]
      word(:, 2) = member - 1
      word(:, 3) = stream%step
      word(:, 4) = stream%purpose
      key = [iand(stream%seed, low32), shiftr(stream%seed, 32)]
      do round = 1, 10
         do i = 1, lanes
            first = word(i, 1)
            third = word(i, 3)
            low = multiplier*[first, third]
            word(i, 1) = iand(ieor(ieor(shiftr(low(2), 32) + third, word(i, 2)), key(1)), low32)
            word(i, 3) = iand(ieor(ieor(shiftr(low(1), 32) + first, word(i, 4)), key(2)), low32)
            word(i, 2) = low(2)
            word(i, 4) = low(1)
         end do
         key = iand(key + key_step, low32)
      end do
      uniform = (as_real(iand(word, low32)) + 0.5_dp)/two32
   end subroutine philox

   !> For 0 <= k < 2^52. AVX2 has no instruction for this.
   elemental real(dp) function as_real(k)
      integer(i8), intent(in) :: k

      as_real = transfer(ior(k, transfer(2.0_dp**52, k)), 1.0_dp) - 2.0_dp**52
   end function as_real

   !> The logarithm, sine and cosine are series, exact to rounding, which the compiler vectorizes.
   pure subroutine box_muller(uniform, normal)
      real(dp), intent(in) :: uniform(lanes, 2)
      real(dp), intent(out) :: normal(lanes, 2)

      integer, parameter :: terms = 11
      integer :: i, k
      real(dp), parameter :: two_pi = 8*atan(1.0_dp), root_half = sqrt(0.5_dp)
      real(dp), parameter :: of_atanh(terms) = [(1/(2.0_dp*k - 1), k=1, terms)]
      real(dp), parameter :: of_sine(terms) = [((-1)**(k - 1)/gamma(2.0_dp*k), k=1, terms)]
      real(dp), parameter :: of_cosine(terms) = [((-1)**(k - 1)/gamma(2.0_dp*k - 1), k=1, terms)]
      real(dp) :: fraction, s, x, logarithm, sine, cosine, radius, half_turns
      integer(i8) :: bits, halvings

      do i = 1, lanes
         ! u = fraction / 2^halvings with a fraction near 1, and log(fraction) = 2 atanh(s).
         bits = transfer(uniform(i, 1), bits)
         halvings = shiftr(transfer(2*root_half, bits) - bits, 52)
         fraction = transfer(bits + shiftl(halvings, 52), fraction)
         s = (fraction - 1)/(fraction + 1)
         half_turns = merge(1.0_dp, 0.0_dp, uniform(i, 2) > 0.25_dp) &
                      + merge(1.0_dp, 0.0_dp, uniform(i, 2) > 0.75_dp)
         x = two_pi*(uniform(i, 2) - half_turns/2)
         logarithm = of_atanh(terms)
         sine = of_sine(terms)
         cosine = of_cosine(terms)
         !GCC$ unroll 10
         do k = terms - 1, 1, -1
            logarithm = logarithm*s**2 + of_atanh(k)
            sine = sine*x**2 + of_sine(k)
            cosine = cosine*x**2 + of_cosine(k)
         end do
         radius = sqrt(log(4.0_dp)*as_real(halvings) - 4*s*logarithm)
         radius = merge(-radius, radius, half_turns == 1)
         normal(i, 1) = radius*cosine
         normal(i, 2) = radius*x*sine
      end do
   end subroutine box_muller

end module pk_linalg_random
