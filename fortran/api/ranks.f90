!> What a program on several ranks needs: which rows are its own, and the way back to whole arrays.
module pk_api_ranks
   use pk_api_arguments, only: finish, require, require_same
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_rows, pk_gather

   interface pk_gather
      module procedure gather_vector, gather_matrix
   end interface pk_gather

contains

   !> Gives this rank's even share of `n` rows, though any other division will do too. With more
   !> ranks than rows, `last` may be `first - 1`.
   subroutine pk_rows(n, first, last, status, message, comm)
      integer, intent(in) :: n
      integer, intent(out) :: first, last, status
      character(len=*), intent(out), optional :: message
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      class(team_type), allocatable :: team

      call form_team(0, team, outcome, comm)
      call require(n > 0, "n must be at least 1", outcome)
      call require_same(team, [n], "n", outcome)
      first = int(int(n, i8)*team%rank/team%size) + 1
      last = int(int(n, i8)*(team%rank + 1)/team%size)
      call finish(outcome, status, message, team=team)
   end subroutine pk_rows

   !> Puts every rank's rows of a matrix together, on every rank.
   subroutine gather_matrix(own, whole, status, message, comm)
      real(wp), intent(in) :: own(:, :)
      real(wp), intent(inout) :: whole(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      class(team_type), allocatable :: team
      integer :: j
      ! A small matrix goes in one message, and a large one by columns, which needs no copy.
      integer, parameter :: most_at_once = 2**18

      call form_team(size(own, 1), team, outcome, comm)
      call require(all(shape(whole) == [team%total, size(own, 2)]), &
                   "whole must have the rows of all ranks, and the columns of own", outcome)
      call require_same(team, [size(own, 2)], "the number of columns", outcome)
      if (.not. failed(outcome) .and. size(whole, kind=i8) <= most_at_once) then
         whole = real(team%whole(real(own, dp)), wp)
      else if (.not. failed(outcome)) then
         do j = 1, size(own, 2)
            call team%gather(own(:, j), whole(:, j))
         end do
      end if
      call finish(outcome, status, message, team=team)
   end subroutine gather_matrix

   !> Does the same for a vector.
   subroutine gather_vector(own, whole, status, message, comm)
      real(wp), intent(in) :: own(:)
      real(wp), contiguous, target, intent(inout) :: whole(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      integer, intent(in), optional :: comm

      real(wp), pointer :: column(:, :)

      column(1:size(whole), 1:1) => whole
      call gather_matrix(reshape(own, [size(own), 1]), column, status, message, comm)
   end subroutine gather_vector

end module pk_api_ranks
