!> The classic routines have no status argument, so a failure ends the program with its message.
module pk_classic_failure
   use pk_api_ending, only: stop_if_failed
   implicit none
   private
   public :: stop_on_failure

   integer, public :: status = 0
   character(len=400), public :: message = ""

contains

   subroutine stop_on_failure(routine)
      character(len=*), intent(in) :: routine

      call stop_if_failed(routine, status, message)
   end subroutine stop_on_failure

end module pk_classic_failure
