!> The filters for Fortran 77 and C that take no options. pykalman900.h describes the arguments.
module pk_api_flat
   use, intrinsic :: iso_c_binding, only: c_char, c_funptr, c_int, c_loc, no_options => c_null_ptr
   use pk_api_flat_calls, only: prefix
   use pk_api_flat_options, only: ekf_correct_with, ekf_predict_with, ensemble_correct, &
                                  ensemble_draw, ensemble_predict, rrsqrtkf_correct_with, &
                                  rrsqrtkf_predict_with
   use pk_api_options, only: options_type
   use pk_api_statistics, only: pk_moments
   use pk_linalg_kinds, only: wp
   use pk_linalg_status, only: message_length
   implicit none
   private
   public :: ekf_predict, ekf_correct, rrsqrtkf_predict, rrsqrtkf_correct, enkf_predict
   public :: enkf_correct, rrsqrtenkf_predict, rrsqrtenkf_correct, draw, moments

contains

   !> In the options 0 modes stands for all, while here it is a mistake.
   pure type(options_type) function reducing_to(modes) result(options)
      integer, intent(in) :: modes

      options = options_type(modes=merge(-1, modes, modes == 0))
   end function reducing_to

   subroutine ekf_predict(step, tangent, use_tangent, l, n, state, &
                          covariance, q, noise, status, message) &
      bind(c, name=prefix//"ekf_predict_")
      type(c_funptr), value, intent(in) :: step, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, q
      real(wp), intent(inout) :: state(n), covariance(n, n)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call ekf_predict_with(no_options, step, tangent, use_tangent, l, n, state, n, covariance, q, &
                            noise, status, message)
   end subroutine ekf_predict

   subroutine ekf_correct(observe, tangent, use_tangent, l, n, state, &
                          covariance, p, y, r, error, status, message) &
      bind(c, name=prefix//"ekf_correct_")
      type(c_funptr), value, intent(in) :: observe, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, p, r
      real(wp), intent(inout) :: state(n), covariance(n, n)
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call ekf_correct_with(no_options, observe, tangent, use_tangent, l, n, state, n, covariance, &
                            p, y, r, error, status, message)
   end subroutine ekf_correct

   subroutine rrsqrtkf_predict(step, tangent, use_tangent, l, n, &
                               state, m, root, columns, modes, q, noise, status, message) &
      bind(c, name=prefix//"rrsqrtkf_predict_")
      type(c_funptr), value, intent(in) :: step, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, m, modes, q
      real(wp), intent(inout) :: state(n), root(n, m)
      integer(c_int), intent(inout) :: columns
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call rrsqrtkf_predict_with(no_options, step, tangent, use_tangent, l, n, state, m, root, &
                                 columns, modes, q, noise, status, message)
   end subroutine rrsqrtkf_predict

   subroutine rrsqrtkf_correct(observe, tangent, use_tangent, l, &
                               n, state, m, root, columns, modes, p, y, r, error, status, &
                               message) &
      bind(c, name=prefix//"rrsqrtkf_correct_")
      type(c_funptr), value, intent(in) :: observe, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, m, modes, p, r
      real(wp), intent(inout) :: state(n), root(n, m)
      integer(c_int), intent(inout) :: columns
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call rrsqrtkf_correct_with(no_options, observe, tangent, use_tangent, l, n, state, m, root, &
                                 columns, modes, p, y, r, error, status, message)
   end subroutine rrsqrtkf_correct

   subroutine rrsqrtenkf_predict(step, l, n, m, members, modes, &
                                 seed, q, noise, status, message) &
      bind(c, name=prefix//"rrsqrtenkf_predict_")
      type(c_funptr), value, intent(in) :: step
      integer(c_int), intent(in) :: l, n, m, modes, seed, q
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(options_type), target :: options

      options = reducing_to(modes)
      call ensemble_predict(c_loc(options), step, l, n, m, members, seed, q, noise, status, message)
   end subroutine rrsqrtenkf_predict

   subroutine rrsqrtenkf_correct(observe, l, n, m, members, &
                                 modes, seed, p, y, r, error, status, message) &
      bind(c, name=prefix//"rrsqrtenkf_correct_")
      type(c_funptr), value, intent(in) :: observe
      integer(c_int), intent(in) :: l, n, m, modes, seed, p, r
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(options_type), target :: options

      options = reducing_to(modes)
      call ensemble_correct(c_loc(options), observe, l, n, m, members, seed, p, y, r, error, &
                            status, message)
   end subroutine rrsqrtenkf_correct

   subroutine enkf_predict(step, l, n, m, members, seed, q, noise, &
                           status, message) &
      bind(c, name=prefix//"enkf_predict_")
      type(c_funptr), value, intent(in) :: step
      integer(c_int), intent(in) :: l, n, m, seed, q
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call ensemble_predict(no_options, step, l, n, m, members, seed, q, noise, status, message)
   end subroutine enkf_predict

   subroutine enkf_correct(observe, l, n, m, members, seed, p, y, r, &
                           error, status, message) &
      bind(c, name=prefix//"enkf_correct_")
      type(c_funptr), value, intent(in) :: observe
      integer(c_int), intent(in) :: l, n, m, seed, p, r
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call ensemble_correct(no_options, observe, l, n, m, members, seed, p, y, r, error, status, &
                            message)
   end subroutine enkf_correct

   subroutine draw(n, state, m, members, seed, q, noise, status, message) &
      bind(c, name=prefix//"draw_")
      integer(c_int), intent(in) :: n, m, seed, q
      real(wp), intent(in) :: state(n), noise(n, abs(q))
      real(wp), intent(out) :: members(n, m)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      call ensemble_draw(no_options, n, state, m, members, seed, q, noise, status, message)
   end subroutine draw

   subroutine moments(n, m, members, mean, variance, status, message) &
      bind(c, name=prefix//"moments_")
      integer(c_int), intent(in) :: n, m
      real(wp), intent(in) :: members(n, m)
      real(wp), intent(out) :: mean(n), variance(n)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      character(len=message_length) :: text

      call pk_moments(members, mean, variance, status, text)
      message = transfer(text, message)
   end subroutine moments

end module pk_api_flat
