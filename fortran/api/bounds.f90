!> Keeps the members of an ensemble within bounds, such as concentrations above zero.
module pk_api_bounds
   use pk_analysis_inflation, only: bound_members
   use pk_api_arguments, only: check_members, finish, require, require_same
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: summed, team_type
   implicit none
   private
   public :: pk_bound, take_bounds, apply_bounds

   !> A value for each of this rank's variables. Neither is allocated if there are no bounds.
   type, public :: bounds_type
      real(wp), allocatable :: minimum(:), maximum(:)
   end type bounds_type

contains

   !> Brings the members within bounds. Each variable keeps its mean, unless that is itself beyond a
   !> bound. Call it after a draw, a predictor or a corrector.
   subroutine pk_bound(members, status, message, minimum, maximum, moved, comm)
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: minimum(:), maximum(:)  !< n values, or one for all
      integer, intent(out), optional :: moved(2)  !< values that were beyond a bound, and means
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      type(bounds_type) :: bounds
      class(team_type), allocatable :: team

      call form_team(size(members, 1), team, outcome, comm)
      call require(present(minimum) .or. present(maximum), "give minimum, maximum or both", outcome)
      call check_members(team%total, members, outcome)
      call take_bounds(team, size(members, 1), bounds, outcome, minimum, maximum)
      call apply_bounds(team, bounds, members, outcome, moved)
      call finish(outcome, status, message, team=team)
   end subroutine pk_bound

   subroutine take_bounds(team, n, bounds, status, minimum, maximum)
      class(team_type), intent(in) :: team
      integer, intent(in) :: n
      type(bounds_type), intent(out) :: bounds
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: minimum(:), maximum(:)

      if (present(minimum) .or. present(maximum)) then
         call take_bound(n, "minimum", -huge(1.0_wp), bounds%minimum, status, minimum)
         call take_bound(n, "maximum", huge(1.0_wp), bounds%maximum, status, maximum)
         call require(all(bounds%minimum <= bounds%maximum), &
                      "minimum is above maximum, or one of them has NaN", status)
      end if
      call require_same(team, [merge(1, 0, allocated(bounds%minimum))], &
                        "whether there are bounds", status)
   end subroutine take_bounds

   subroutine take_bound(n, name, none, taken, status, given)
      integer, intent(in) :: n
      character(len=*), intent(in) :: name
      real(wp), intent(in) :: none  !< the value that bounds nothing
      real(wp), allocatable, intent(out) :: taken(:)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: given(:)

      allocate (taken(n), source=none)
      if (.not. present(given)) return
      call require(any(size(given) == [1, n]), name//" must have n values, or one for all", status)
      if (size(given) == 1) taken(:) = given(1)
      if (size(given) == n) taken(:) = given
   end subroutine take_bound

   !> After a failure it does nothing. The counts are over all ranks.
   subroutine apply_bounds(team, bounds, members, status, moved)
      class(team_type), intent(in) :: team
      type(bounds_type), intent(in) :: bounds
      real(wp), contiguous, intent(inout) :: members(:, :)
      type(status_type), intent(in) :: status
      integer, intent(out), optional :: moved(2)

      integer :: own(2)
      real(dp) :: total(2)

      if (present(moved)) moved = 0
      if (failed(status) .or. .not. allocated(bounds%minimum)) return
      call bound_members(bounds%minimum, bounds%maximum, members, own)
      total = own
      call team%combine(summed, size(total), total)
      if (present(moved)) moved = nint(min(total, real(huge(moved), dp)))
   end subroutine apply_bounds

end module pk_api_bounds
