!> How a routine reports failure: nothing in the library stops the program or prints.
module pk_linalg_status
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: fail, failed, check_allocation

   integer, parameter, public :: success = 0
   integer, parameter, public :: bad_input = 1
   integer, parameter, public :: numerical_failure = 2
   integer, parameter, public :: hook_failure = 3
   integer, parameter, public :: out_of_memory = 4
   integer, parameter, public :: message_length = 320

   !> What a call that succeeded has lost or left out, the same on all ranks. The caller judges it.
   !> Mirrored by `Tally` in pykalman900/_runtime/native.py.
   type, bind(c), public :: tally_type
      real(dp) :: dropped = 0          !< weighted sum of squares that rank reduction removed
      real(dp) :: worst_loss = 0       !< the largest share of its variance that a variable lost
      real(dp) :: analyses = 0         !< that the next five are sums over
      real(dp) :: observations = 0
      real(dp) :: misfit = 0           !< an analysis's mean squared normalized innovation
      real(dp) :: misfit_squares = 0
      real(dp) :: shrinkage = 0        !< -trace(W) / (m - 1), where it takes anomalies A to A + A W
      real(dp) :: shrinkage_squares = 0  !< |W|^2 / (m - 1)
      real(dp) :: unreached = 0        !< observations that no variable is near
      real(dp) :: first_unreached = 0  !< from 1
      real(dp) :: log_density = 0      !< of the last gain's observations, if they ask for it
   end type tally_type

   type, public :: status_type
      integer :: code = success
      integer :: column = 0       !< the member or mode at fault, from 1; 0 if there is none
      integer :: observation = 0  !< the observation at fault, likewise
      integer :: rank = -1        !< the rank at fault, once several have agreed on the failure
      integer :: offset = 0       !< for a hook: the columns that come before those it is given
      character(len=message_length) :: message = ""
      type(tally_type) :: tally = tally_type()
   end type status_type

contains

   pure subroutine fail(status, code, message, column, observation)
      type(status_type), intent(inout) :: status
      integer, intent(in) :: code
      character(len=*), intent(in) :: message
      integer, intent(in), optional :: column, observation

      status%code = code
      status%message = message
      if (present(column)) status%column = column
      if (present(observation)) status%observation = observation
   end subroutine fail

   pure logical function failed(status)
      type(status_type), intent(in) :: status

      failed = status%code /= success
   end function failed

   pure subroutine check_allocation(stat, purpose, status)
      integer, intent(in) :: stat  !< what `allocate` returned
      character(len=*), intent(in) :: purpose
      type(status_type), intent(inout) :: status

      if (stat /= 0) call fail(status, out_of_memory, "there is not enough memory for "//purpose)
   end subroutine check_allocation

end module pk_linalg_status
