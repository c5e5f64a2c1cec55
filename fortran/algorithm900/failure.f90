!> The classic routines have no status argument, so a failure ends the program with its message.
module pk_classic_failure
   use, intrinsic :: iso_fortran_env, only: error_unit
   implicit none
   private
   public :: stop_on_failure

   integer, public :: status = 0
   character(len=400), public :: message = ""

contains

   subroutine stop_on_failure(routine)
      character(len=*), intent(in) :: routine

      if (status == 0) return
      write (error_unit, "(a)") routine//": "//trim(message)
      stop 1
   end subroutine stop_on_failure

end module pk_classic_failure
