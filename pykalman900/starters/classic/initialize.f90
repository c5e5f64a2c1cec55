!> Sizes, and the first guess with its error.
module initialize
   use precision, only: pre
   implicit none
   public

   integer :: dimspacestate, numbersamples, modesanalysis
   logical :: first  ! the ensemble filters draw their samples while this is true

contains

   subroutine initialize_parametersup()
      dimspacestate = 1
      numbersamples = 50
      modesanalysis = 1
      first = .true.
   end subroutine initialize_parametersup

   !> For the EKF and the ENKF.
   subroutine initialize_initialize1(state, covariance)
      real(pre), intent(out) :: state(dimspacestate), covariance(dimspacestate, dimspacestate)

      state = 4
      covariance = 4
   end subroutine initialize_initialize1

   !> For the square-root filters.
   subroutine initialize_initialize2(state, sqrtcov)
      real(pre), intent(out) :: state(dimspacestate), sqrtcov(dimspacestate, modesanalysis)

      state = 4
      sqrtcov = 2
   end subroutine initialize_initialize2

end module initialize
