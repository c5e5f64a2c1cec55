!> The Lorenz models, by the classical Runge-Kutta method, with their tangents and adjoints.
module pk_models_lorenz
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: advance_lorenz

   integer, parameter, public :: lorenz_63 = 1, lorenz_96 = 2
   integer, parameter, public :: nonlinear = 0, tangent = 1, adjoint = 2

   !> Lorenz-63 is  x' = s (y - x),  y' = r x - y - x z,  z' = x y - b z - c,  with (s, r, b, c).
   !> Lorenz-96 is  x_i' = (x_i+1 - x_i-2) x_i-1 - x_i + F,  with (F).
   type, public :: lorenz_type
      integer :: system, substeps
      real(dp) :: dt, parameters(4)
   end type lorenz_type

   real(dp), parameter :: ahead(4) = [0.0_dp, 0.5_dp, 0.5_dp, 1.0_dp]
   real(dp), parameter :: share(4) = [1, 2, 2, 1]/6.0_dp

contains

   !> Advances states or applies the tangent or the adjoint to perturbations, each about its state.
   subroutine advance_lorenz(model, kind, state, columns)
      type(lorenz_type), intent(in) :: model
      integer, intent(in) :: kind
      real(wp), intent(in) :: state(:, :)
      real(wp), contiguous, intent(inout) :: columns(:, :)

      real(dp), allocatable :: x(:, :), stages(:, :, :, :)
      integer :: n, m, k

      n = size(columns, 1)
      m = size(columns, 2)
      ! Members come first in these arrays, so that every loop is a vector loop.
      if (kind == nonlinear) then
         x = transpose(real(columns, dp))
         allocate (stages(m, n, 4, 1))
         do k = 1, model%substeps
            call substep(model, x, stages(:, :, :, 1))
         end do
      else
         x = transpose(real(state, dp))
         allocate (stages(m, n, 4, model%substeps))
         do k = 1, model%substeps
            call substep(model, x, stages(:, :, :, k))
         end do
         x = transpose(real(columns, dp))
         do k = 1, model%substeps
            if (kind == tangent) call tangent_substep(model, stages(:, :, :, k), x)
            if (kind == adjoint) then
               call adjoint_substep(model, stages(:, :, :, model%substeps + 1 - k), x)
            end if
         end do
      end if
      columns = real(transpose(x), wp)
   end subroutine advance_lorenz

   pure subroutine substep(model, x, stages)
      type(lorenz_type), intent(in) :: model
      real(dp), contiguous, intent(inout) :: x(:, :)
      real(dp), contiguous, intent(out) :: stages(:, :, :)  !< where the rate was taken

      real(dp) :: rate(size(x, 1), size(x, 2))
      integer :: s

      stages(:, :, 1) = x
      do s = 1, 4
         call tendency(model, stages(:, :, s), rate)
         if (s < 4) stages(:, :, s + 1) = stages(:, :, 1) + ahead(min(s + 1, 4))*model%dt*rate
         x = x + share(s)*model%dt*rate
      end do
   end subroutine substep

   pure subroutine tangent_substep(model, stages, dx)
      type(lorenz_type), intent(in) :: model
      real(dp), contiguous, intent(in) :: stages(:, :, :)
      real(dp), intent(inout) :: dx(:, :)

      real(dp), dimension(size(dx, 1), size(dx, 2)) :: start, rate
      integer :: s

      start = dx
      rate = 0
      do s = 1, 4
         rate = jacobian_times(model, stages(:, :, s), start + ahead(s)*model%dt*rate, .false.)
         dx = dx + share(s)*model%dt*rate
      end do
   end subroutine tangent_substep

   !> The transpose of `tangent_substep`. It is also a Runge-Kutta step, backwards in time, of the
   !> continuous adjoint equation with the Jacobian taken at the forward stages.
   pure subroutine adjoint_substep(model, stages, r)
      type(lorenz_type), intent(in) :: model
      real(dp), contiguous, intent(in) :: stages(:, :, :)
      real(dp), intent(inout) :: r(:, :)

      real(dp), dimension(size(r, 1), size(r, 2)) :: start, rate
      integer :: s

      start = r
      rate = 0
      do s = 1, 4
         rate = jacobian_times(model, stages(:, :, 5 - s), start + ahead(s)*model%dt*rate, .true.)
         r = r + share(s)*model%dt*rate
      end do
   end subroutine adjoint_substep

   pure subroutine tendency(model, x, rate)
      type(lorenz_type), intent(in) :: model
      real(dp), contiguous, intent(in) :: x(:, :)
      real(dp), contiguous, intent(out) :: rate(:, :)

      integer :: n, i

      n = size(x, 2)
      associate (p => model%parameters)
         if (model%system == lorenz_63) then
            rate(:, 1) = p(1)*(x(:, 2) - x(:, 1))
            rate(:, 2) = (p(2) - x(:, 3))*x(:, 1) - x(:, 2)
            rate(:, 3) = x(:, 1)*x(:, 2) - p(3)*x(:, 3) - p(4)
            return
         end if
         do i = 1, n
            rate(:, i) = (x(:, ring(i + 1, n)) - x(:, ring(i - 2, n)))*x(:, ring(i - 1, n)) &
                         - x(:, i) + p(1)
         end do
      end associate
   end subroutine tendency

   !> Each row of the Jacobian has four entries at most.
   pure function jacobian_times(model, x, d, transposed) result(rate)
      type(lorenz_type), intent(in) :: model
      real(dp), contiguous, intent(in) :: x(:, :), d(:, :)
      logical, intent(in) :: transposed
      real(dp) :: rate(size(d, 1), size(d, 2))

      real(dp) :: entries(size(x, 1), 4)
      integer :: columns(4), n, i, k

      n = size(x, 2)
      rate = 0
      do i = 1, n
         if (model%system == lorenz_96) then
            columns = ring([i + 1, i - 2, i - 1, i], n)
            entries(:, 1) = x(:, columns(3))
            entries(:, 2) = -x(:, columns(3))
            entries(:, 3) = x(:, columns(1)) - x(:, columns(2))
            entries(:, 4) = -1
         else
            columns = [1, 2, 3, 3]
            call lorenz_63_row(model%parameters, i, x, entries)
         end if
         do k = 1, merge(4, 3, model%system == lorenz_96)
            if (transposed) then
               rate(:, columns(k)) = rate(:, columns(k)) + entries(:, k)*d(:, i)
            else
               rate(:, i) = rate(:, i) + entries(:, k)*d(:, columns(k))
            end if
         end do
      end do
   end function jacobian_times

   pure subroutine lorenz_63_row(p, i, x, entries)
      real(dp), intent(in) :: p(4), x(:, :)
      integer, intent(in) :: i
      real(dp), intent(out) :: entries(:, :)

      select case (i)
      case (1)
         entries(:, 1) = -p(1)
         entries(:, 2) = p(1)
         entries(:, 3) = 0
      case (2)
         entries(:, 1) = p(2) - x(:, 3)
         entries(:, 2) = -1
         entries(:, 3) = -x(:, 1)
      case default
         entries(:, 1) = x(:, 2)
         entries(:, 2) = x(:, 1)
         entries(:, 3) = -p(3)
      end select
   end subroutine lorenz_63_row

   elemental integer function ring(i, n)
      integer, intent(in) :: i, n

      ring = i + merge(n, 0, i < 1) - merge(n, 0, i > n)
   end function ring

end module pk_models_lorenz
