!> What the entry points share: Python callbacks as hooks, and the report that Python reads.
module pk_python_bridge
   use, intrinsic :: iso_c_binding, only: c_associated, c_bool, c_char, c_f_pointer, &
                     c_f_procpointer, c_funptr, c_int, c_ptr
   use pk_analysis_whitening, only: ask_for_density, observation_set, prepare_observations
   use pk_api_procedures, only: pk_step, pk_step_tangent, procedure_hook
   use pk_filters_matrix_hook, only: matrix_hook
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: bad_input, fail, failed, hook_failure, message_length, &
                               status_type, tally_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: python_callback, make_hook, join, take_observations, publish

   !> Mirrored by `_REPORT` in pykalman900/_runtime/native.py.
   type, bind(c), public :: report_type
      real(dp) :: kept         !< share of variance that a reduction kept
      real(dp) :: rounding     !< in: as in the hooks
      type(tally_type) :: tally
      integer(c_int) :: count  !< columns in use, or a rank; in and out
      integer(c_int) :: code, column, observation
      type(c_funptr) :: step, tangent  !< in: a compiled model, which replaces the callback
      !> In: a `matrix_type` for the model or the operator, which replaces the callback too.
      type(c_ptr) :: model_matrix, operator_matrix
      type(c_ptr) :: given             !< in: a flag for each row of that operator
      type(c_ptr) :: periods, near     !< in: as in the hooks, or null
      integer(c_int) :: period_count   !< in: the length of those two
      integer(c_int) :: thread_safe, batched, split  !< in: as in the hooks
      integer(c_int) :: one_at_a_time, pinned        !< in: likewise
      integer(c_int) :: wants_density                !< in: as in the set of observations
      integer(c_int) :: ranks, comm                  !< in: 0 or their number, and MPI's handle
      integer(c_int) :: rank                         !< the one at fault
      character(kind=c_char, len=1) :: message(message_length)
   end type report_type

   !> Mirrored by `_LAYOUT` in pykalman900/_runtime/callbacks/matrices.py. See `matrix_hook`.
   type, bind(c) :: matrix_type
      type(c_ptr) :: entries, columns, row_starts  !< a dense matrix has only the first
      integer(i8) :: rows, width, steps, count     !< the last counts the entries
   end type matrix_type

   type, extends(hook_type), public :: python_hook
      procedure(python_callback), pointer, nopass :: callback => null()
   contains
      procedure :: apply
   end type python_hook

   abstract interface
      !> `about` is empty unless the tangent is wanted; `output` is empty for a model.
      subroutine python_callback(step, offset, n, k, p, n_about, columns, output, about, raised) &
         bind(c)
         import :: c_int, wp
         implicit none
         integer(c_int), intent(in) :: step, offset, n, k, p, n_about
         real(wp), intent(inout) :: columns(n, k)
         real(wp), intent(out) :: output(p, k)
         real(wp), intent(in) :: about(n_about)
         integer(c_int), intent(out) :: raised
      end subroutine python_callback
   end interface

   ! The entry points run without Python's global lock, so that other threads go on meanwhile.
   interface
      integer(c_int) function take_python_lock() bind(c, name="PyGILState_Ensure")
         import :: c_int
         implicit none
      end function take_python_lock

      subroutine release_python_lock(before) bind(c, name="PyGILState_Release")
         import :: c_int
         implicit none
         integer(c_int), value, intent(in) :: before
      end subroutine release_python_lock
   end interface

contains

   subroutine make_hook(callback, has_tangent, report, hook)
      procedure(python_callback) :: callback
      integer(c_int), intent(in) :: has_tangent
      type(report_type), intent(in) :: report
      class(hook_type), allocatable, intent(out) :: hook

      type(python_hook) :: interpreted
      type(procedure_hook) :: compiled
      type(matrix_hook) :: matrix
      logical(c_bool), pointer :: given(:)
      real(dp), pointer :: numbers(:)
      procedure(pk_step), pointer :: step
      procedure(pk_step_tangent), pointer :: tangent

      if (c_associated(report%step)) then
         call c_f_procpointer(report%step, step)
         call c_f_procpointer(report%tangent, tangent)
         compiled%step => step
         compiled%step_tangent => tangent
         compiled%thread_safe = report%thread_safe /= 0
         allocate (hook, source=compiled)
      else if (c_associated(report%model_matrix)) then
         allocate (hook, source=hook_of_matrix(report%model_matrix))
      else if (c_associated(report%operator_matrix)) then
         matrix = hook_of_matrix(report%operator_matrix)
         call c_f_pointer(report%given, given, [matrix%rows])
         matrix%given = logical(given)
         allocate (hook, source=matrix)
      else
         interpreted%callback => callback
         allocate (hook, source=interpreted)
      end if
      hook%has_tangent = has_tangent /= 0
      hook%batched = report%batched /= 0
      hook%split = report%split /= 0
      hook%one_at_a_time = report%one_at_a_time /= 0
      hook%pinned = report%pinned /= 0
      hook%rounding = report%rounding
      if (c_associated(report%periods)) then
         call c_f_pointer(report%periods, numbers, [report%period_count])
         hook%periods = numbers
      end if
      if (c_associated(report%near)) then
         call c_f_pointer(report%near, numbers, [report%period_count])
         hook%near = numbers
      end if
   end subroutine make_hook

   function hook_of_matrix(address) result(hook)
      type(c_ptr), intent(in) :: address
      type(matrix_hook) :: hook

      type(matrix_type), pointer :: matrix
      integer(i8) :: stacked

      call c_f_pointer(address, matrix)
      hook%rows = int(matrix%rows)
      hook%steps = int(matrix%steps)
      stacked = max(matrix%steps, 1_i8)
      if (c_associated(matrix%row_starts)) then
         call c_f_pointer(matrix%entries, hook%entries, [matrix%count])
         call c_f_pointer(matrix%columns, hook%columns, [matrix%count])
         call c_f_pointer(matrix%row_starts, hook%row_starts, [stacked*matrix%rows + 1])
      else
         call c_f_pointer(matrix%entries, hook%dense, [matrix%rows, matrix%width, stacked])
      end if
   end function hook_of_matrix

   !> The team of Python's communicator. A failure is published here, so the caller just returns.
   subroutine join(report, rows, team, status)
      type(report_type), intent(inout) :: report
      integer, intent(in) :: rows
      class(team_type), allocatable, intent(out) :: team
      type(status_type), intent(inout) :: status

      if (report%ranks == 0) then
         call form_team(rows, team, status)
      else
         call form_team(rows, team, status, report%comm)
         if (.not. failed(status) .and. team%size /= report%ranks) then
            call fail(status, bad_input, "Fortran counts other ranks in comm than Python does")
         end if
      end if
      if (failed(status)) call publish(status, report, team)
   end subroutine join

   !> Prepares a set of observations as Python asks. `error` is R, or its diagonal as one column.
   subroutine take_observations(report, team, values, error, set, status, keep_matrix)
      type(report_type), intent(in) :: report
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: values(:), error(:, :)
      type(observation_set), intent(out) :: set
      type(status_type), intent(inout) :: status
      logical, intent(in), optional :: keep_matrix

      call prepare_observations(team, values, error, set, status, keep_matrix)
      if (report%wants_density /= 0 .and. .not. failed(status)) call ask_for_density(set)
   end subroutine take_observations

   subroutine apply(self, step, columns, status, output, about)
      class(python_hook), intent(in) :: self
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      real(wp) :: no_output(0, size(columns, 2)), no_state(0)

      if (present(output) .and. present(about)) then
         call observe(self, step, columns, output, about, status)
      else if (present(output)) then
         call observe(self, step, columns, output, no_state, status)
      else if (present(about)) then
         call call_back(self, step, columns, no_output, about, status)
      else
         call call_back(self, step, columns, no_output, no_state, status)
      end if
   end subroutine apply

   !> In a loop over steps, the callback gives the missing observations too.
   subroutine observe(hook, step, columns, output, about, status)
      type(python_hook), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      real(wp), contiguous, intent(out) :: output(:, :)
      real(wp), contiguous, intent(in) :: about(:)
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: whole(:, :)
      integer :: j

      if (allocated(hook%given)) then
         if (size(hook%given) > size(output, 1)) allocate (whole(size(hook%given), size(output, 2)))
      end if
      if (.not. allocated(whole)) then
         call call_back(hook, step, columns, output, about, status)
         return
      end if
      call call_back(hook, step, columns, whole, about, status)
      if (failed(status)) return
      do j = 1, size(output, 2)
         output(:, j) = pack(whole(:, j), hook%given)
      end do
   end subroutine observe

   subroutine call_back(hook, step, columns, output, about, status)
      type(python_hook), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      real(wp), contiguous, intent(out) :: output(:, :)
      real(wp), contiguous, intent(in) :: about(:)
      type(status_type), intent(inout) :: status

      integer(c_int) :: before, raised

      before = take_python_lock()
      call hook%callback(step, status%offset, size(columns, 1), size(columns, 2), size(output, 1), &
                         size(about), columns, output, about, raised)
      call release_python_lock(before)
      if (raised /= 0) call fail(status, hook_failure, "a hook raised an exception")
   end subroutine call_back

   subroutine publish(status, report, team)
      type(status_type), intent(in) :: status
      type(report_type), intent(inout) :: report
      class(team_type), intent(inout), optional :: team  !< released here

      if (present(team)) call team%release()
      report%tally = status%tally
      report%rank = status%rank
      report%code = status%code
      report%column = status%column
      report%observation = status%observation
      report%message = transfer(status%message, report%message)
   end subroutine publish

end module pk_python_bridge
