!> The user's plain procedures as hooks. Each handles one state, so the loop over members is here.
module pk_api_procedures
   use pk_linalg_kinds, only: wp
   use pk_linalg_status, only: fail, hook_failure, message_length, status_type
   use pk_parallel_hook, only: hook_type
   implicit none
   private
   public :: pk_step, pk_step_tangent, pk_observe, pk_observe_tangent

   ! `status` is 0 on entry. Any other value on return ends the filter's call.
   abstract interface
      !> Your model. It advances `x` in place, from step `l` to `l + 1`.
      subroutine pk_step(l, n, x, status)
         import :: wp
         implicit none
         integer, intent(in) :: l, n
         real(wp), intent(inout) :: x(n)
         integer, intent(inout) :: status
      end subroutine pk_step

      !> Its tangent, which is optional. It advances `dx` in place, about `x`.
      subroutine pk_step_tangent(l, n, x, dx, status)
         import :: wp
         implicit none
         integer, intent(in) :: l, n
         real(wp), intent(in) :: x(n)
         real(wp), intent(inout) :: dx(n)
         integer, intent(inout) :: status
      end subroutine pk_step_tangent

      !> Your observation operator. It fills `hx` with what the instruments would read at step `l`.
      subroutine pk_observe(l, n, p, x, hx, status)
         import :: wp
         implicit none
         integer, intent(in) :: l, n, p
         real(wp), intent(in) :: x(n)
         real(wp), intent(out) :: hx(p)
         integer, intent(inout) :: status
      end subroutine pk_observe

      !> Its tangent, which is optional. It fills `hdx` with the change of `hx` along `dx`.
      subroutine pk_observe_tangent(l, n, p, x, dx, hdx, status)
         import :: wp
         implicit none
         integer, intent(in) :: l, n, p
         real(wp), intent(in) :: x(n), dx(n)
         real(wp), intent(out) :: hdx(p)
         integer, intent(inout) :: status
      end subroutine pk_observe_tangent
   end interface

   !> Either the two model procedures are set, or the two observation procedures.
   type, extends(hook_type), public :: procedure_hook
      procedure(pk_step), pointer, nopass :: step => null()
      procedure(pk_step_tangent), pointer, nopass :: step_tangent => null()
      procedure(pk_observe), pointer, nopass :: observe => null()
      procedure(pk_observe_tangent), pointer, nopass :: observe_tangent => null()
      logical :: thread_safe = .false.  !< old models keep state in COMMON and SAVE
   contains
      procedure :: apply, advance_state, observe_state
   end type procedure_hook

contains

   subroutine apply(self, step, columns, status, output, about)
      class(procedure_hook), intent(in) :: self
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      character(len=message_length) :: message
      integer :: codes(size(columns, 2)), j

      codes = 0
      if (self%thread_safe) then
         !$omp parallel do schedule(dynamic)
         do j = 1, size(columns, 2)
            call apply_one(self, step, j, columns, codes(j), output, about)
         end do
      else
         do j = 1, size(columns, 2)
            call apply_one(self, step, j, columns, codes(j), output, about)
            if (codes(j) /= 0) exit
         end do
      end if
      j = findloc(codes /= 0, .true., dim=1)
      if (j == 0) return
      message = "the model"
      if (present(output)) message = "the observation operator"
      write (message(len_trim(message) + 1:), "(a, i0)") " returned status ", codes(j)
      call fail(status, hook_failure, message, column=j)
   end subroutine apply

   subroutine apply_one(hook, step, j, columns, code, output, about)
      class(procedure_hook), intent(in) :: hook
      integer, intent(in) :: step, j
      real(wp), contiguous, intent(inout) :: columns(:, :)
      integer, intent(inout) :: code
      real(wp), contiguous, intent(inout), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      real(wp), allocatable :: seen(:)
      integer :: l, n

      ! Copies, since a Fortran 77 routine has no intents to keep it from changing them.
      l = step
      n = size(columns, 1)
      if (present(output)) then
         allocate (seen(size(hook%given)))
         call hook%observe_state(l, n, size(seen), columns(:, j), seen, code, about)
         output(:, j) = pack(seen, hook%given)
      else
         call hook%advance_state(l, n, columns(:, j), code, about)
      end if
   end subroutine apply_one

   !> Calls the user's model or, given `about`, its tangent there.
   subroutine advance_state(self, l, n, x, code, about)
      class(procedure_hook), intent(in) :: self
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      integer, intent(inout) :: code
      real(wp), intent(in), optional :: about(n)

      if (present(about)) then
         call self%step_tangent(l, n, about, x, code)
      else
         call self%step(l, n, x, code)
      end if
   end subroutine advance_state

   !> The same for the user's observation operator.
   subroutine observe_state(self, l, n, p, x, hx, code, about)
      class(procedure_hook), intent(in) :: self
      integer, intent(in) :: l, n, p
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: hx(p)
      integer, intent(inout) :: code
      real(wp), intent(in), optional :: about(n)

      if (present(about)) then
         call self%observe_tangent(l, n, p, about, x, hx, code)
      else
         call self%observe(l, n, p, x, hx, code)
      end if
   end subroutine observe_state

end module pk_api_procedures
