!> The filters for Fortran 77 and C: explicit sizes and no optional argument. A component that is
!> left unset is an absent argument to the routines that these call.
!>
!> `noise` has q columns of a root, or n variances if q is -1. `error` has p variances if r is 1,
!> or is the matrix if r is p. `tangent` is called only if `use_tangent` is not 0.
module pk_api_flat
   use, intrinsic :: iso_c_binding, only: c_char, c_f_procpointer, c_funptr, c_int
   use pk_api_procedures, only: pk_observe, pk_observe_tangent, pk_step, pk_step_tangent
   use pk_linalg_kinds, only: sp, wp
   use pk_linalg_status, only: message_length
   use pykalman900, only: pk_draw, pk_ekf_correct, pk_ekf_predict, pk_enkf_correct, &
                          pk_enkf_predict, pk_moments, pk_rrsqrtenkf_correct, &
                          pk_rrsqrtenkf_predict, pk_rrsqrtkf_correct, pk_rrsqrtkf_predict
   implicit none
   private
   public :: ekf_predict, ekf_correct, rrsqrtkf_predict, rrsqrtkf_correct, enkf_predict
   public :: enkf_correct, rrsqrtenkf_predict, rrsqrtenkf_correct, draw, moments

   ! Both precisions can live in one program, so their names differ, as in LAPACK.
   character(len=*), parameter :: prefix = merge("pk_s", "pk_d", wp == sp)

   !> One call's arguments, in the forms that the Fortran 90 routines take.
   type :: call_type
      procedure(pk_step), pointer, nopass :: step => null()
      procedure(pk_step_tangent), pointer, nopass :: step_tangent => null()
      procedure(pk_observe), pointer, nopass :: observe => null()
      procedure(pk_observe_tangent), pointer, nopass :: observe_tangent => null()
      real(wp), allocatable :: variances(:), matrix(:, :)
      character(len=message_length) :: text
   end type call_type

contains

   !> `array` is a matrix or, if `diagonal`, holds variances in its first column.
   subroutine unpack_call(c, hook, array, diagonal, tangent, use_tangent)
      type(call_type), intent(out) :: c
      type(c_funptr), intent(in), optional :: hook, tangent
      real(wp), intent(in) :: array(:, :)
      logical, intent(in) :: diagonal
      integer, intent(in), optional :: use_tangent

      procedure(pk_step), pointer :: step
      procedure(pk_step_tangent), pointer :: step_tangent
      procedure(pk_observe), pointer :: observe
      procedure(pk_observe_tangent), pointer :: observe_tangent

      if (diagonal) c%variances = array(:, 1)
      if (.not. diagonal) c%matrix = array
      if (.not. present(hook)) return
      call c_f_procpointer(hook, step)
      call c_f_procpointer(hook, observe)
      c%step => step
      c%observe => observe
      if (.not. present(tangent)) return
      if (use_tangent == 0) return
      call c_f_procpointer(tangent, step_tangent)
      call c_f_procpointer(tangent, observe_tangent)
      c%step_tangent => step_tangent
      c%observe_tangent => observe_tangent
   end subroutine unpack_call

   subroutine ekf_predict(step, tangent, use_tangent, l, n, state, &
                          covariance, q, noise, status, message) &
      bind(c, name=prefix//"ekf_predict_")
      type(c_funptr), value, intent(in) :: step, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, q
      real(wp), intent(inout) :: state(n), covariance(n, n)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type) :: c

      call unpack_call(c, step, noise, q < 0, tangent, use_tangent)
      call pk_ekf_predict(c%step, l, state, covariance, status, c%text, &
                          c%variances, c%matrix, c%step_tangent)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, observe, error, r == 1, tangent, use_tangent)
      call pk_ekf_correct(c%observe, l, state, covariance, y, status, &
                          c%text, c%variances, c%matrix, c%observe_tangent)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, step, noise, q < 0, tangent, use_tangent)
      call pk_rrsqrtkf_predict(c%step, l, state, root, columns, &
                               modes, status, c%text, c%variances, c%matrix, c%step_tangent)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, observe, error, r == 1, tangent, use_tangent)
      call pk_rrsqrtkf_correct(c%observe, l, state, root, columns, &
                               modes, y, status, c%text, c%variances, c%matrix, &
                               c%observe_tangent)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, step, noise, q < 0)
      call pk_rrsqrtenkf_predict(c%step, l, members, modes, seed, &
                                 status, c%text, c%variances, c%matrix)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, observe, error, r == 1)
      call pk_rrsqrtenkf_correct(c%observe, l, members, modes, &
                                 seed, y, status, c%text, c%variances, c%matrix)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, step, noise, q < 0)
      call pk_enkf_predict(c%step, l, members, seed, status, c%text, &
                           c%variances, c%matrix)
      message = transfer(c%text, message)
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

      type(call_type) :: c

      call unpack_call(c, observe, error, r == 1)
      call pk_enkf_correct(c%observe, l, members, seed, y, status, &
                           c%text, c%variances, c%matrix)
      message = transfer(c%text, message)
   end subroutine enkf_correct

   subroutine draw(n, state, m, members, seed, q, noise, status, message) &
      bind(c, name=prefix//"draw_")
      integer(c_int), intent(in) :: n, m, seed, q
      real(wp), intent(in) :: state(n), noise(n, abs(q))
      real(wp), intent(out) :: members(n, m)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type) :: c

      call unpack_call(c, array=noise, diagonal=q < 0)
      call pk_draw(state, members, seed, status, c%text, c%variances, c%matrix)
      message = transfer(c%text, message)
   end subroutine draw

   subroutine moments(n, m, members, mean, variance, status, message) &
      bind(c, name=prefix//"moments_")
      integer(c_int), intent(in) :: n, m
      real(wp), intent(in) :: members(n, m)
      real(wp), intent(out) :: mean(n), variance(n)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type) :: c

      call pk_moments(members, mean, variance, status, c%text)
      message = transfer(c%text, message)
   end subroutine moments

end module pk_api_flat
