!> The user's model or observation operator, as work to hand out. A model changes its columns in
!> place, and an observation operator fills `output`.
module pk_parallel_hook
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: status_type
   implicit none
   private

   type, abstract, public :: hook_type
      logical :: has_tangent = .false.  !< if not, finite differences stand in
      logical :: batched = .false.      !< it gains from taking many columns in one call
      logical :: one_at_a_time = .false.  !< it runs no two columns side by side
      !> It takes each rank's own rows, and not whole states. An operator's outputs then add up.
      logical :: split = .false.
      logical :: pinned = .false.       !< a column goes to the same rank at every step
      real(dp) :: rounding = 0          !< relative, if it keeps fewer digits than the state
      logical, allocatable :: given(:)  !< for each observation, whether it is not missing
      !> If any of its results wrap: the period of each variable of the whole state, or of each
      !> observation. An operator's results are then brought `near` the observed values.
      real(dp), allocatable :: periods(:), near(:)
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

end module pk_parallel_hook
