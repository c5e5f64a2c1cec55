!> How a filter reaches the user's model and observation operator. Both are a `hook_type`: a model
!> changes its columns in place, and an observation operator fills `output`.
module pk_filters_hooks
   use pk_analysis_whitening, only: observation_set
   use pk_linalg_kinds, only: dp, i8, state_epsilon, wp
   use pk_linalg_random, only: initial_draw, standard_normals, stream_type
   use pk_linalg_status, only: check_allocation, fail, failed, numerical_failure, status_type
   use pk_linalg_tall_sums, only: first_nonfinite, mode_variance
   implicit none
   private
   public :: evaluate, evaluate_state, linearize, observe_modes, probe_directions

   type, abstract, public :: hook_type
      logical :: has_tangent = .false.  !< if not, finite differences stand in
   contains
      procedure(apply_interface), deferred :: apply
   end type hook_type

   abstract interface
      !> Applies the operator to each column or, given `about`, its tangent at that state.
      subroutine apply_interface(self, step, columns, status, output, about)
         import :: hook_type, status_type, wp
         implicit none
         class(hook_type), intent(in) :: self
         integer, intent(in) :: step
         real(wp), contiguous, intent(inout) :: columns(:, :)         !< (n, k)
         type(status_type), intent(inout) :: status
         real(wp), contiguous, intent(out), optional :: output(:, :)  !< (p, k)
         real(wp), contiguous, intent(in), optional :: about(:)       !< (n)
      end subroutine apply_interface
   end interface

contains

   !> Calls the hook and checks what it gave.
   subroutine evaluate(hook, step, columns, status, output, about)
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: columns(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), contiguous, intent(in), optional :: about(:)

      character(len=48) :: name
      integer :: bad

      if (size(columns, 2) == 0) return
      call hook%apply(step, columns, status, output, about)
      if (failed(status)) return
      if (present(output)) then
         name = "the observation operator"
         bad = first_nonfinite(output)
      else
         name = "the model"
         bad = first_nonfinite(columns)
      end if
      if (bad == 0) return
      if (present(about)) name = trim(name)//"'s tangent"
      call fail(status, numerical_failure, trim(name)//" returned NaN or infinity", column=bad)
   end subroutine evaluate

   !> M(x), or H(x) if the number of observations is given.
   subroutine evaluate_state(hook, step, state, image, status, p)
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), intent(in) :: state(:)
      real(wp), allocatable, intent(out) :: image(:)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: p

      real(wp), allocatable :: column(:, :), output(:, :)

      allocate (column(size(state), 1))
      column(:, 1) = state
      if (present(p)) then
         allocate (output(p, 1))
         call evaluate(hook, step, column, status, output)
         image = output(:, 1)
      else
         call evaluate(hook, step, column, status)
         image = column(:, 1)
      end if
      status%column = 0
   end subroutine evaluate_state

   !> Applies the tangent at `state` to the modes: in place for a model, else into `output`.
   subroutine linearize(hook, step, state, modes, status, output, forecast)
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)
      real(wp), intent(in), optional :: forecast(:)  !< M(x): its rounding bounds the step too

      integer, parameter :: batch_values = 2**24
      real(dp), allocatable :: sizes(:)
      integer :: batch, first, last

      if (hook%has_tangent) then
         call evaluate(hook, step, modes, status, output, about=state)
         return
      end if
      sizes = max(real(abs(state), dp), sqrt(mode_variance(modes)), tiny(1.0_dp))
      if (present(forecast)) sizes = max(sizes, real(abs(forecast), dp))
      batch = max(1, batch_values/size(state))
      do first = 1, size(modes, 2), batch
         last = min(first + batch - 1, size(modes, 2))
         if (present(output)) then
            call difference(hook, step, state, sizes, modes(:, first:last), status, &
                            output(:, first:last))
         else
            call difference(hook, step, state, sizes, modes(:, first:last), status)
         end if
         if (status%column > 0) status%column = status%column + first - 1
         if (failed(status)) return
      end do
   end subroutine linearize

   !> Central differences, (f(x + h d) - f(x - h d)) / 2h, with a step h for each mode d.
   subroutine difference(hook, step, state, sizes, modes, status, output)
      class(hook_type), intent(in) :: hook
      integer, intent(in) :: step
      real(wp), intent(in) :: state(:)
      real(dp), intent(in) :: sizes(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(status_type), intent(inout) :: status
      real(wp), contiguous, intent(out), optional :: output(:, :)

      real(wp), allocatable :: ahead(:, :), behind(:, :), seen_behind(:, :)
      real(dp) :: h(size(modes, 2))
      integer :: j, stat

      allocate (ahead, mold=modes, stat=stat)
      if (stat == 0) allocate (behind, mold=modes, stat=stat)
      call check_allocation(stat, "finite differences", status)
      if (failed(status)) return
      do j = 1, size(modes, 2)
         h(j) = difference_step(maxval(abs(modes(:, j))/sizes))
         ahead(:, j) = real(state + h(j)*modes(:, j), wp)
         behind(:, j) = real(state - h(j)*modes(:, j), wp)
      end do
      if (present(output)) allocate (seen_behind, mold=output)
      call evaluate(hook, step, ahead, status, output)
      if (.not. failed(status)) call evaluate(hook, step, behind, status, seen_behind)
      if (status%code == numerical_failure) then
         status%message = trim(status%message)//" close to the state, in a finite difference"
      end if
      if (failed(status)) return
      do j = 1, size(modes, 2)
         if (present(output)) then
            output(:, j) = real((output(:, j) - seen_behind(:, j))/(2*h(j)), wp)
         else
            modes(:, j) = real((ahead(:, j) - behind(:, j))/(2*h(j)), wp)
         end if
      end do
   end subroutine difference

   !> The step moves no variable by more than `usual` times its size, whatever its unit, and by no
   !> more than the mode itself unless that would leave under half the digits.
   pure real(dp) function difference_step(reach) result(h)
      real(dp), intent(in) :: reach  !< the mode's largest entry, relative to its variable's size

      real(dp), parameter :: usual = max(1.0e-4_dp, state_epsilon**(1.0_dp/3))

      h = 1
      if (reach > 1.0e-200_dp) h = min(usual/reach, max(1.0_dp, sqrt(state_epsilon)/reach))
   end function difference_step

   !> The innovation y - H(x) and Y = H S.
   subroutine observe_modes(operator, step, state, modes, set, innovation, observed, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(wp), contiguous, intent(inout) :: modes(:, :)
      type(observation_set), intent(in) :: set
      real(dp), allocatable, intent(out) :: innovation(:), observed(:, :)
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: predicted(:), output(:, :)
      integer :: stat

      call evaluate_state(operator, step, state, predicted, status, size(set%values))
      if (failed(status)) return
      innovation = set%values - predicted
      allocate (output(size(predicted), size(modes, 2)), stat=stat)
      if (stat == 0) allocate (observed(size(predicted), size(modes, 2)), stat=stat)
      call check_allocation(stat, "the observed modes", status)
      if (.not. failed(status)) call linearize(operator, step, state, modes, status, output)
      if (.not. failed(status)) observed(:, :) = real(output, dp)
   end subroutine observe_modes

   !> A few fixed, irregular vectors of the given sizes. What an operator makes of them shows how
   !> it passes on rounding errors of those sizes, with no need for its matrix.
   function probe_directions(sizes) result(probes)
      real(dp), intent(in) :: sizes(:)
      real(dp) :: probes(size(sizes), 3)

      integer :: j

      do j = 1, size(probes, 2)
         call standard_normals(stream_type(0_i8, 0, initial_draw), j, 1, probes(:, j))
         probes(:, j) = probes(:, j)*sizes
      end do
   end function probe_directions

end module pk_filters_hooks
