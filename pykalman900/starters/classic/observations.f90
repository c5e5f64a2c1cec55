!> A synthetic reading of the state at every fifth step.
module observations
   use initialize, only: dimspacestate
   use model, only: dt
   use precision, only: pre
   use random, only: random_normal0d
   implicit none
   public

   real(pre), parameter :: deviation = 0.3_pre
   integer :: numberobs, modesobs
   logical :: ifobs
   real(pre), allocatable :: obsvalue(:), covobs(:, :), sqrtcovobs(:, :)

contains

   real(pre) function truth(l)
      integer, intent(in) :: l

      truth = 2 + sin((l - 1)*dt)
   end function truth

   subroutine observations_parametersup()
      modesobs = 1
   end subroutine observations_parametersup

   subroutine observations_ifobservations(l)
      integer, intent(in) :: l

      ifobs = mod(l, 5) == 0
   end subroutine observations_ifobservations

   subroutine observations_numberobs(l)
      integer, intent(in) :: l

      numberobs = 1
   end subroutine observations_numberobs

   subroutine observations_obsvalue(l)
      integer, intent(in) :: l

      obsvalue = random_normal0d(truth(l), deviation)
   end subroutine observations_obsvalue

   subroutine observations_obsop(l, state, reading)
      integer, intent(in) :: l
      real(pre), intent(in) :: state(dimspacestate)
      real(pre), intent(out) :: reading(numberobs)

      reading = state(1)
   end subroutine observations_obsop

   subroutine observations_tangobsop(l, change, reading)
      integer, intent(in) :: l
      real(pre), intent(in) :: change(dimspacestate)
      real(pre), intent(out) :: reading(numberobs)

      reading = change(1)
   end subroutine observations_tangobsop

   subroutine observations_covobs(l)
      integer, intent(in) :: l

      covobs = deviation**2
   end subroutine observations_covobs

   subroutine observations_sqrtcovobs(l)
      integer, intent(in) :: l

      sqrtcovobs = deviation
   end subroutine observations_sqrtcovobs

end module observations
