!> Periodic variables, such as angles. A period of 0 means that a variable does not wrap.
!>
!> A hook may give such a variable on any branch. Each column is then moved by whole periods, until
!> all lie together. After that plain means, spreads and differences are right, and no filter needs
!> to know of periods.
module pk_filters_periods
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: nearest_branch, gather_columns

   real(dp), parameter :: two_pi = 8*atan(1.0_dp)

contains

   !> The value, moved by whole periods to within half a period of `near`.
   elemental real(wp) function nearest_branch(value, near, period)
      real(wp), intent(in) :: value
      real(dp), intent(in) :: near, period

      nearest_branch = value
      if (period > 0) nearest_branch = real(value - period*anint((value - near)/period), wp)
   end function nearest_branch

   !> Moves each row's columns to within half a period of their circular mean. That mean is taken on
   !> the branch nearest to `near`, which by default is zero.
   subroutine gather_columns(periods, columns, near, weights)
      real(dp), intent(in) :: periods(:)
      real(wp), intent(inout) :: columns(:, :)
      real(dp), intent(in), optional :: near(:)
      real(dp), intent(in), optional :: weights(:)  !< of the columns; by default all alike

      real(dp) :: angles(size(columns, 2)), shares(size(columns, 2)), origin
      integer :: i

      shares = 1
      if (present(weights)) shares = weights
      origin = 0
      do i = 1, size(periods)
         if (periods(i) == 0) cycle
         if (present(near)) origin = near(i)
         angles = (columns(i, :) - origin)*(two_pi/periods(i))
         associate (turn => atan2(sum(shares*sin(angles)), sum(shares*cos(angles)))/two_pi)
            columns(i, :) = nearest_branch(columns(i, :), origin + turn*periods(i), periods(i))
         end associate
      end do
   end subroutine gather_columns

end module pk_filters_periods
