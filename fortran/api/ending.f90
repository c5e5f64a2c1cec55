!> For the routines that may have no status to return: the classic ones, and the online ones.
module pk_api_ending
   use, intrinsic :: iso_fortran_env, only: error_unit, output_unit
   implicit none
   private
   public :: report, stop_if_failed

contains

   !> Writes one line to standard error, after whatever the program has printed.
   subroutine report(routine, message)
      character(len=*), intent(in) :: routine, message

      integer :: ignored

      ! The program may have closed it.
      ! allow(unchecked-stat)
      flush (output_unit, iostat=ignored)
      write (error_unit, "(a)") routine//": "//trim(message)
      flush (error_unit)
   end subroutine report

   subroutine stop_if_failed(routine, status, message)
      character(len=*), intent(in) :: routine, message
      integer, intent(in) :: status

      if (status == 0) return
      call report(routine, message)
      stop 1
   end subroutine stop_if_failed

end module pk_api_ending
