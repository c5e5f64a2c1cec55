!> One call from Fortran 77 or C, with its arguments in the forms that the checked steps take.
module pk_api_flat_calls
   use, intrinsic :: ieee_arithmetic, only: ieee_is_nan
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_procpointer, c_funptr, c_int, c_ptr
   use pk_api_arguments, only: agree, finish, require
   use pk_api_options, only: choices_type, require_no_ensemble_options, take_options
   use pk_api_procedures, only: procedure_hook
   use pk_linalg_kinds, only: sp, wp
   use pk_linalg_status, only: message_length, status_type
   implicit none
   private
   public :: begin_call, take_model, take_operator, take_error

   !> Both precisions can live in one program, so their names differ, as in LAPACK.
   character(len=*), parameter, public :: prefix = merge("pk_s", "pk_d", wp == sp)

   !> Routines that get the user's pointer as a last argument. They need not declare it.
   type, extends(procedure_hook) :: user_data_hook
      type(c_funptr) :: routine, tangent
      type(c_ptr) :: user_data
   contains
      procedure :: advance_state, observe_state
   end type user_data_hook

   type, extends(choices_type), public :: call_type
      type(user_data_hook) :: hook
      real(wp), allocatable :: variances(:), matrix(:, :)  !< one of the two
      character(len=message_length) :: text = ""
   end type call_type

   abstract interface
      subroutine step_with_data(l, n, x, status, user_data) bind(c)
         import :: c_int, c_ptr, wp
         implicit none
         integer(c_int), intent(in) :: l, n
         real(wp), intent(inout) :: x(n)
         integer(c_int), intent(inout) :: status
         type(c_ptr), value, intent(in) :: user_data
      end subroutine step_with_data

      subroutine step_tangent_with_data(l, n, x, dx, status, user_data) bind(c)
         import :: c_int, c_ptr, wp
         implicit none
         integer(c_int), intent(in) :: l, n
         real(wp), intent(in) :: x(n)
         real(wp), intent(inout) :: dx(n)
         integer(c_int), intent(inout) :: status
         type(c_ptr), value, intent(in) :: user_data
      end subroutine step_tangent_with_data

      subroutine observe_with_data(l, n, p, x, hx, status, user_data) bind(c)
         import :: c_int, c_ptr, wp
         implicit none
         integer(c_int), intent(in) :: l, n, p
         real(wp), intent(in) :: x(n)
         real(wp), intent(out) :: hx(p)
         integer(c_int), intent(inout) :: status
         type(c_ptr), value, intent(in) :: user_data
      end subroutine observe_with_data

      subroutine observe_tangent_with_data(l, n, p, x, dx, hdx, status, user_data) bind(c)
         import :: c_int, c_ptr, wp
         implicit none
         integer(c_int), intent(in) :: l, n, p
         real(wp), intent(in) :: x(n), dx(n)
         real(wp), intent(out) :: hdx(p)
         integer(c_int), intent(inout) :: status
         type(c_ptr), value, intent(in) :: user_data
      end subroutine observe_tangent_with_data
   end interface

contains

   !> Checks the options for n variables and p observations. The ranks agree on the status.
   subroutine begin_call(c, options, n, p, status, routine, has_members)
      type(call_type), target, intent(out) :: c
      type(c_ptr), intent(in) :: options
      integer, intent(in) :: n, p
      integer, intent(out) :: status
      type(c_funptr), intent(in), optional :: routine  !< the model or the operator
      logical, intent(in), optional :: has_members     !< by default it has

      type(status_type) :: outcome

      call take_options(options, n, p, c%choices_type, outcome)
      if (present(has_members)) then
         if (.not. has_members) call require_no_ensemble_options(c%choices_type, outcome)
      end if
      if (present(routine)) then
         call require(c_associated(routine), "step and observe must not be NULL", outcome)
         c%hook%routine = routine
         c%hook%user_data = c%options%user_data
         c%hook%split = c%options%split /= 0
      end if
      call agree(outcome, c%comm)
      call finish(outcome, status, c%text)
   end subroutine begin_call

   !> Completes the hook of a predictor. `noise` has q columns, or variances if q is negative.
   subroutine take_model(c, q, noise, tangent, use_tangent)
      type(call_type), intent(inout) :: c
      integer, intent(in) :: q
      real(wp), intent(in) :: noise(:, :)
      type(c_funptr), intent(in), optional :: tangent
      integer, intent(in), optional :: use_tangent

      c%hook%thread_safe = c%options%thread_safe /= 0
      c%hook%batched = c%hook%thread_safe
      call take_tangent(c%hook, tangent, use_tangent)
      call take_error(c, noise, q < 0)
   end subroutine take_model

   !> Completes the hook of a corrector. One column of `error` holds variances.
   subroutine take_operator(c, y, error, tangent, use_tangent)
      type(call_type), intent(inout) :: c
      real(wp), intent(in) :: y(:), error(:, :)
      type(c_funptr), intent(in), optional :: tangent
      integer, intent(in), optional :: use_tangent

      c%hook%given = .not. ieee_is_nan(y)
      call take_tangent(c%hook, tangent, use_tangent)
      call take_error(c, error, size(error, 2) == 1)
   end subroutine take_operator

   subroutine take_tangent(hook, tangent, use_tangent)
      type(user_data_hook), intent(inout) :: hook
      type(c_funptr), intent(in), optional :: tangent
      integer, intent(in), optional :: use_tangent

      if (.not. present(tangent)) return
      hook%has_tangent = use_tangent /= 0
      hook%tangent = tangent
   end subroutine take_tangent

   !> `array` is a matrix or, if `is_diagonal`, holds variances in its first column.
   subroutine take_error(c, array, is_diagonal)
      type(call_type), intent(inout) :: c
      real(wp), intent(in) :: array(:, :)
      logical, intent(in) :: is_diagonal

      if (is_diagonal) then
         c%variances = array(:, 1)
      else
         c%matrix = array
      end if
   end subroutine take_error

   subroutine advance_state(self, l, n, x, code, about)
      class(user_data_hook), intent(in) :: self
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      integer, intent(inout) :: code
      real(wp), intent(in), optional :: about(n)

      procedure(step_with_data), pointer :: step
      procedure(step_tangent_with_data), pointer :: tangent

      if (present(about)) then
         call c_f_procpointer(self%tangent, tangent)
         call tangent(l, n, about, x, code, self%user_data)
      else
         call c_f_procpointer(self%routine, step)
         call step(l, n, x, code, self%user_data)
      end if
   end subroutine advance_state

   subroutine observe_state(self, l, n, p, x, hx, code, about)
      class(user_data_hook), intent(in) :: self
      integer, intent(in) :: l, n, p
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: hx(p)
      integer, intent(inout) :: code
      real(wp), intent(in), optional :: about(n)

      procedure(observe_with_data), pointer :: observe
      procedure(observe_tangent_with_data), pointer :: tangent

      if (present(about)) then
         call c_f_procpointer(self%tangent, tangent)
         call tangent(l, n, p, about, x, hx, code, self%user_data)
      else
         call c_f_procpointer(self%routine, observe)
         call observe(l, n, p, x, hx, code, self%user_data)
      end if
   end subroutine observe_state

end module pk_api_flat_calls
