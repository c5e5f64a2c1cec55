!> The online routines for Fortran 77 and C. pykalman900.h describes the arguments.
module pk_online_flat
   use, intrinsic :: iso_c_binding, only: c_char, c_int, c_ptr
   use pk_api_arguments, only: finish
   use pk_api_flat_calls, only: call_type, prefix, take_error
   use pk_api_options, only: take_options
   use pk_linalg_kinds, only: wp
   use pk_linalg_status, only: failed, message_length, status_type
   use pykalman900_online, only: pk_online_correct, pk_online_draw, pk_online_moments, &
                                 pk_online_perturb, pk_online_start
   implicit none
   private
   public :: online_start, online_draw, online_perturb, online_correct, online_moments

contains

   subroutine online_start(options, ranks, seed, member, members, comm, status, message) &
      bind(c, name=prefix//"online_start_")
      type(c_ptr), value, intent(in) :: options
      integer(c_int), intent(in) :: ranks, seed
      integer(c_int), intent(out) :: member, members, comm, status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c
      type(status_type) :: outcome

      call take_options(options, 0, 0, c%choices_type, outcome)
      call finish(outcome, status, c%text)
      if (.not. failed(outcome)) then
         call pk_online_start(member, members, comm, ranks, seed, c%comm, status, c%text)
      end if
      message = transfer(c%text, message)
   end subroutine online_start

   subroutine online_draw(n, x, q, noise, status, message) bind(c, name=prefix//"online_draw_")
      integer(c_int), intent(in) :: n, q
      real(wp), intent(inout) :: x(n)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type) :: c

      call take_error(c, noise, q < 0)
      call pk_online_draw(n, x, c%variances, c%matrix, status, c%text)
      message = transfer(c%text, message)
   end subroutine online_draw

   subroutine online_perturb(l, n, x, q, noise, status, message) &
      bind(c, name=prefix//"online_perturb_")
      integer(c_int), intent(in) :: l, n, q
      real(wp), intent(inout) :: x(n)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type) :: c

      call take_error(c, noise, q < 0)
      call pk_online_perturb(l, n, x, c%variances, c%matrix, status, c%text)
      message = transfer(c%text, message)
   end subroutine online_perturb

   subroutine online_correct(options, l, n, x, p, hx, y, r, error, status, message) &
      bind(c, name=prefix//"online_correct_")
      type(c_ptr), value, intent(in) :: options
      integer(c_int), intent(in) :: l, n, p, r
      real(wp), intent(inout) :: x(n)
      real(wp), intent(in) :: hx(p), y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c
      type(status_type) :: outcome

      call take_options(options, n, p, c%choices_type, outcome)
      call finish(outcome, status, c%text)
      if (.not. failed(outcome)) then
         call take_error(c, error, r == 1)
         associate (o => c%options)
            call pk_online_correct(l, n, x, hx, y, c%variances, c%matrix, o%method, o%inflation, &
                                   o%relaxation, o%adaptation, c%history, o%rotate /= 0, &
                                   c%positions, c%observation_positions, c%radius, &
                                   c%vertical_radius, c%period, o%great_circle /= 0, c%modes, &
                                   c%weights, o%kept, c%minimum, c%maximum, o%moved, o%unreached, &
                                   status, c%text)
         end associate
      end if
      message = transfer(c%text, message)
   end subroutine online_correct

   subroutine online_moments(n, x, mean, variance, status, message) &
      bind(c, name=prefix//"online_moments_")
      integer(c_int), intent(in) :: n
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: mean(n), variance(n)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      character(len=message_length) :: text

      call pk_online_moments(n, x, mean, variance, status, text)
      message = transfer(text, message)
   end subroutine online_moments

end module pk_online_flat
