!> x' = cos t by Euler's method. Step l is at time (l - 1) dt.
module model
   use initialize, only: dimspacestate
   use precision, only: pre
   implicit none
   public

   real(pre), parameter :: dt = 0.1_pre
   integer :: modesmodel
   real(pre), allocatable :: modelerror(:, :), sqrtmodelerror(:, :)  ! the filter allocates them

contains

   subroutine model_parametersup()
      modesmodel = 1
   end subroutine model_parametersup

   subroutine model_model(l, before, after)
      integer, intent(in) :: l
      real(pre), intent(in) :: before(dimspacestate)
      real(pre), intent(out) :: after(dimspacestate)

      after = before + dt*cos((l - 1)*dt)
   end subroutine model_model

   !> The same for a perturbation.
   subroutine model_tangmodel(l, before, after)
      integer, intent(in) :: l
      real(pre), intent(in) :: before(dimspacestate)
      real(pre), intent(out) :: after(dimspacestate)

      after = before
   end subroutine model_tangmodel

   subroutine model_modelerror(l)
      integer, intent(in) :: l

      modelerror = 0.03_pre**2
   end subroutine model_modelerror

   subroutine model_sqrtmodelerror(l)
      integer, intent(in) :: l

      sqrtmodelerror = 0.03_pre
   end subroutine model_sqrtmodelerror

end module model
