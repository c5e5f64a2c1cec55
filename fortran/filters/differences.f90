!> The passes of a central finite difference, between the calls of its hook.
module pk_filters_differences
   use pk_linalg_kinds, only: dp, state_epsilon, wp
   use pk_linalg_tall_sums, only: sum_rows, worth_summing_threads
   use pk_linalg_tall_update, only: worth_threads_beside_hook
   use pk_parallel_team, only: largest, team_type
   implicit none
   private
   public :: difference_steps, step_both_ways, divide_differences

contains

   !> The step h for each mode.
   function difference_steps(team, rounding, state, modes, forecast) result(h)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: rounding  !< relative, of the hook's numbers
      real(wp), contiguous, intent(in) :: state(:), modes(:, :)
      real(wp), intent(in), optional :: forecast(:)
      real(dp) :: h(size(modes, 2))

      real(dp) :: vaguest  ! the largest ratio of a variable's size to its spread
      integer :: n, first, last, j

      n = size(state)
      h = 0
      vaguest = 1
      !$omp parallel do private(last) reduction(max:h, vaguest) &
      !$omp if (worth_summing_threads(n, size(h)))
      do first = 1, n, sum_rows
         last = first + min(sum_rows - 1, n - first)
         call measure_rows(first, last, h, vaguest)
      end do
      call team%combine(largest, size(h), h)
      vaguest = team%over(largest, vaguest)
      do j = 1, size(h)
         h(j) = difference_step(h(j), rounding*vaguest, rounding)
      end do

   contains

      pure subroutine measure_rows(first, last, reach, vaguest)
         integer, intent(in) :: first, last
         real(dp), intent(inout) :: reach(:), vaguest

         real(dp), dimension(first:last) :: spreads, sizes, inverse
         real(dp) :: most
         integer :: i, j

         spreads = 0
         do j = 1, size(modes, 2)
            spreads = spreads + real(modes(first:last, j), dp)**2
         end do
         spreads = sqrt(spreads)
         sizes = max(real(abs(state(first:last)), dp), spreads, tiny(1.0_dp))
         if (present(forecast)) sizes = max(sizes, real(abs(forecast(first:last)), dp))
         ! A spread that is itself only rounding has no digits to protect.
         where (spreads <= 32*rounding*sizes) spreads = sizes
         vaguest = max(vaguest, maxval(sizes/spreads))
         inverse = 1/sizes
         do j = 1, size(modes, 2)
            most = reach(j)
            !$omp simd reduction(max:most)
            do i = first, last
               most = max(most, abs(modes(i, j))*inverse(i))
            end do
            reach(j) = most
         end do
      end subroutine measure_rows

   end function difference_steps

   !> x + h d and x - h d for each mode d, in the first columns.
   subroutine step_both_ways(state, h, modes, ahead, behind)
      real(wp), contiguous, intent(in) :: state(:), modes(:, :)
      real(dp), intent(in) :: h(:)
      real(wp), contiguous, intent(inout) :: ahead(:, :), behind(:, :)

      integer :: i, j

      !$omp parallel do private(i) if (worth_threads_beside_hook(size(state), size(h)))
      do j = 1, size(h)
         do i = 1, size(state)
            ahead(i, j) = real(state(i) + h(j)*modes(i, j), wp)
            behind(i, j) = real(state(i) - h(j)*modes(i, j), wp)
         end do
      end do
   end subroutine step_both_ways

   subroutine divide_differences(h, ahead, behind, slopes)
      real(dp), intent(in) :: h(:)
      real(wp), contiguous, intent(in) :: ahead(:, :), behind(:, :)
      real(wp), contiguous, intent(inout) :: slopes(:, :)

      integer :: j

      !$omp parallel do if (worth_threads_beside_hook(size(slopes, 1), size(h)))
      do j = 1, size(h)
         slopes(:, j) = real((ahead(:, j) - behind(:, j))*(0.5_dp/h(j)), wp)
      end do
   end subroutine divide_differences

   !> The share of a mode to step by. A mode is one standard deviation, and a hook may well curve
   !> within that, so the step is a small part of it wherever the state's origin lies. It is
   !> shorter still near zero, and longer only as rounding demands: a central difference errs by
   !> about h^2 + noise / h.
   pure real(dp) function difference_step(reach, noise, rounding) result(h)
      real(dp), intent(in) :: reach     !< the mode's largest entry, relative to its variable's size
      real(dp), intent(in) :: noise     !< the largest rounding error, in standard deviations
      real(dp), intent(in) :: rounding  !< relative, of the hook's numbers

      real(dp), parameter :: of_spread = 0.01_dp
      real(dp), parameter :: of_size = max(1.0e-4_dp, state_epsilon**(1.0_dp/3))

      h = 1
      if (reach < 1.0e-200_dp) return
      h = max(min(of_spread, of_size/reach), noise**(1.0_dp/3), rounding**(2.0_dp/3)/reach)
   end function difference_step

end module pk_filters_differences
