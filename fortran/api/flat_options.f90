!> The filters for Fortran 77 and C that take options: explicit sizes, and no optional argument.
!> pykalman900.h describes the arguments. With a communicator, n counts this rank's rows.
module pk_api_flat_options
   use, intrinsic :: iso_c_binding, only: c_char, c_funptr, c_int, c_ptr
   use pk_api_bounds, only: pk_bound
   use pk_api_ensemble_steps, only: correct_ensemble, predict_ensemble
   use pk_api_flat_calls, only: begin_call, call_type, prefix, take_error, take_model, take_operator
   use pk_api_ranks, only: pk_gather, pk_rows
   use pk_api_state_steps, only: checked_ekf_correct, checked_ekf_predict, &
                                 checked_rrsqrtkf_correct, checked_rrsqrtkf_predict
   use pk_api_statistics, only: pk_draw
   use pk_linalg_kinds, only: wp
   use pk_linalg_status, only: message_length
   implicit none
   private
   public :: ekf_predict_with, ekf_correct_with, rrsqrtkf_predict_with, rrsqrtkf_correct_with
   public :: ensemble_draw, ensemble_predict, ensemble_correct, rows, gather

contains

   subroutine ekf_predict_with(options, step, tangent, use_tangent, l, n, state, total, &
                               covariance, q, noise, status, message) &
      bind(c, name=prefix//"ekf_predict_with_")
      type(c_ptr), value, intent(in) :: options
      type(c_funptr), value, intent(in) :: step, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, total, q
      real(wp), intent(inout) :: state(n), covariance(n, total)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, 0, status, step, has_members=.false.)
      if (status == 0) then
         call take_model(c, q, noise, tangent, use_tangent)
         call checked_ekf_predict(c%hook, l, state, covariance, status, c%text, c%variances, &
                                  c%matrix, c%comm)
      end if
      message = transfer(c%text, message)
   end subroutine ekf_predict_with

   subroutine ekf_correct_with(options, observe, tangent, use_tangent, l, n, state, total, &
                               covariance, p, y, r, error, status, message) &
      bind(c, name=prefix//"ekf_correct_with_")
      type(c_ptr), value, intent(in) :: options
      type(c_funptr), value, intent(in) :: observe, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, total, p, r
      real(wp), intent(inout) :: state(n), covariance(n, total)
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, p, status, observe, has_members=.false.)
      if (status == 0) then
         call take_operator(c, y, error, tangent, use_tangent)
         call checked_ekf_correct(c%hook, l, state, covariance, y, status, c%text, c%variances, &
                                  c%matrix, c%comm)
      end if
      message = transfer(c%text, message)
   end subroutine ekf_correct_with

   subroutine rrsqrtkf_predict_with(options, step, tangent, use_tangent, l, n, state, m, root, &
                                    columns, modes, q, noise, status, message) &
      bind(c, name=prefix//"rrsqrtkf_predict_with_")
      type(c_ptr), value, intent(in) :: options
      type(c_funptr), value, intent(in) :: step, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, m, modes, q
      real(wp), intent(inout) :: state(n), root(n, m)
      integer(c_int), intent(inout) :: columns
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, 0, status, step, has_members=.false.)
      if (status == 0) then
         call take_model(c, q, noise, tangent, use_tangent)
         call checked_rrsqrtkf_predict(c%hook, l, state, root, columns, modes, status, c%text, &
                                       c%variances, c%matrix, c%weights, c%options%kept, c%comm)
      end if
      message = transfer(c%text, message)
   end subroutine rrsqrtkf_predict_with

   subroutine rrsqrtkf_correct_with(options, observe, tangent, use_tangent, l, n, state, m, root, &
                                    columns, modes, p, y, r, error, status, message) &
      bind(c, name=prefix//"rrsqrtkf_correct_with_")
      type(c_ptr), value, intent(in) :: options
      type(c_funptr), value, intent(in) :: observe, tangent
      integer(c_int), intent(in) :: use_tangent, l, n, m, modes, p, r
      real(wp), intent(inout) :: state(n), root(n, m)
      integer(c_int), intent(inout) :: columns
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, p, status, observe, has_members=.false.)
      if (status == 0) then
         call take_operator(c, y, error, tangent, use_tangent)
         call checked_rrsqrtkf_correct(c%hook, l, state, root, columns, modes, y, status, c%text, &
                                       c%variances, c%matrix, c%weights, c%options%kept, c%comm)
      end if
      message = transfer(c%text, message)
   end subroutine rrsqrtkf_correct_with

   subroutine ensemble_draw(options, n, state, m, members, seed, q, noise, status, message) &
      bind(c, name=prefix//"ensemble_draw_")
      type(c_ptr), value, intent(in) :: options
      integer(c_int), intent(in) :: n, m, seed, q
      real(wp), intent(in) :: state(n), noise(n, abs(q))
      real(wp), intent(out) :: members(n, m)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, 0, status)
      if (status == 0) then
         call take_error(c, noise, q < 0)
         call pk_draw(state, members, seed, status, c%text, c%variances, c%matrix, c%comm)
      end if
      if (status == 0 .and. (allocated(c%minimum) .or. allocated(c%maximum))) then
         call pk_bound(members, status, c%text, c%minimum, c%maximum, c%options%moved, c%comm)
      end if
      message = transfer(c%text, message)
   end subroutine ensemble_draw

   subroutine ensemble_predict(options, step, l, n, m, members, seed, q, noise, status, message) &
      bind(c, name=prefix//"ensemble_predict_")
      type(c_ptr), value, intent(in) :: options
      type(c_funptr), value, intent(in) :: step
      integer(c_int), intent(in) :: l, n, m, seed, q
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: noise(n, abs(q))
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, 0, status, step)
      if (status == 0) then
         call take_model(c, q, noise)
         call predict_ensemble(c%hook, l, members, seed, status, c%text, c%variances, c%matrix, &
                               c%modes, c%weights, c%options%kept, c%minimum, c%maximum, &
                               c%options%moved, c%comm)
      end if
      message = transfer(c%text, message)
   end subroutine ensemble_predict

   subroutine ensemble_correct(options, observe, l, n, m, members, seed, p, y, r, error, status, &
                               message) &
      bind(c, name=prefix//"ensemble_correct_")
      type(c_ptr), value, intent(in) :: options
      type(c_funptr), value, intent(in) :: observe
      integer(c_int), intent(in) :: l, n, m, seed, p, r
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: y(p), error(p, r)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, n, p, status, observe)
      if (status == 0) then
         call take_operator(c, y, error)
         associate (o => c%options)
            call correct_ensemble(l, members, o%method, seed, y, status, c%text, c%variances, &
                                  c%matrix, o%inflation, o%relaxation, o%adaptation, c%history, &
                                  o%rotate /= 0, c%positions, c%observation_positions, c%radius, &
                                  c%vertical_radius, c%period, o%great_circle /= 0, c%modes, &
                                  c%weights, o%kept, c%minimum, c%maximum, o%moved, o%unreached, &
                                  operator=c%hook, comm=c%comm)
         end associate
      end if
      message = transfer(c%text, message)
   end subroutine ensemble_correct

   subroutine rows(options, total, first, last, status, message) bind(c, name=prefix//"rows_")
      type(c_ptr), value, intent(in) :: options
      integer(c_int), intent(in) :: total
      integer(c_int), intent(out) :: first, last, status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      first = 1
      last = 0
      call begin_call(c, options, 0, 0, status)
      if (status == 0) call pk_rows(total, first, last, status, c%text, c%comm)
      message = transfer(c%text, message)
   end subroutine rows

   subroutine gather(options, n, m, own, total, whole, status, message) &
      bind(c, name=prefix//"gather_")
      type(c_ptr), value, intent(in) :: options
      integer(c_int), intent(in) :: n, m, total
      real(wp), intent(in) :: own(n, m)
      real(wp), intent(inout) :: whole(total, m)
      integer(c_int), intent(out) :: status
      character(kind=c_char, len=1), intent(out) :: message(message_length)

      type(call_type), target :: c

      call begin_call(c, options, 0, 0, status)
      if (status == 0) call pk_gather(own, whole, status, c%text, c%comm)
      message = transfer(c%text, message)
   end subroutine gather

end module pk_api_flat_options
