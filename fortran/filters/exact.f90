!> Care for exact observations. Once one is met, what is left of the forecast spread is rounding
!> noise. Taken for real, it would make the same observation collapse an arbitrary direction.
module pk_filters_exact
   use pk_analysis_whitening, only: observation_set
   use pk_filters_hooks, only: linearize, probe_directions
   use pk_linalg_kinds, only: dp, rounding_noise, wp
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: member_moments, mode_variance
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: largest
   implicit none
   private
   public :: measure_magnitude, is_known, known_value, clear_known_modes, clear_known_members

contains

   !> Records the size of the terms behind each prediction. The prediction's own size says too
   !> little where terms cancel, as in the constraint x1 - x2 = 0.
   subroutine measure_magnitude(operator, step, state, variance, set, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:)
      real(dp), intent(in) :: variance(:)
      type(observation_set), intent(inout) :: set
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: probes(:, :), output(:, :)

      allocate (probes, source=real(probe_directions(set%team, abs(state) + sqrt(variance)), wp))
      allocate (output(size(set%values), size(probes, 2)))
      call linearize(set%team, operator, step, state, probes, status, output)
      status%column = 0
      if (failed(status)) return
      set%magnitude = max(set%magnitude, norm2(real(output, dp), dim=2))
      set%state_size = set%team%over(largest, maxval(abs(state) + sqrt(variance)))
      ! The model can cancel a variable to noise as well. A value of zero has no size to show that
      ! by, so it borrows the state's, at a ratio that no choice of units comes near.
      where (set%values == 0)
         set%magnitude = max(set%magnitude, set%state_size*epsilon(1.0_dp)/epsilon(1.0_wp))
      end where
   end subroutine measure_magnitude

   !> Whether the analysis has left only rounding noise of a variable's variance.
   elemental logical function is_known(prior, posterior)
      real(dp), intent(in) :: prior, posterior

      is_known = posterior < rounding_noise**2*prior
   end function is_known

   !> A known value that has cancelled to rounding noise is zero. Left as it is, it would seem to
   !> contradict the next exact observation, when the size that it came from is forgotten.
   elemental real(wp) function known_value(forecast, prior, analysis)
      real(wp), intent(in) :: forecast, analysis
      real(dp), intent(in) :: prior

      known_value = analysis
      if (abs(analysis) < rounding_noise*(abs(forecast) + sqrt(prior))) known_value = 0
   end function known_value

   subroutine clear_known_modes(forecast, prior, state, root)
      real(wp), intent(in) :: forecast(:)
      real(dp), intent(in) :: prior(:)
      real(wp), contiguous, intent(inout) :: state(:), root(:, :)

      logical :: known(size(prior))
      integer :: j

      known = is_known(prior, mode_variance(root))
      where (known) state = known_value(forecast, prior, state)
      do j = 1, size(root, 2)
         where (known) root(:, j) = 0
      end do
   end subroutine clear_known_modes

   !> Members carry the rounding of their values as well as that of their spread.
   subroutine clear_known_members(prior_mean, prior, members)
      real(wp), intent(in) :: prior_mean(:), prior(:)
      real(wp), contiguous, intent(inout) :: members(:, :)

      real(wp) :: mean(size(prior)), variance(size(prior))
      logical :: known(size(prior))
      integer :: j

      call member_moments(members, mean, variance)
      known = variance < prior/1.0e4_wp &
              .and. is_known(prior + real(prior_mean, dp)**2, real(variance, dp))
      mean = known_value(prior_mean, real(prior, dp), mean)
      do j = 1, size(members, 2)
         where (known) members(:, j) = mean
      end do
   end subroutine clear_known_members

end module pk_filters_exact
