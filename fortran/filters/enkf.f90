!> The ensemble Kalman filters. With perturbed observations this is Torres (2010) eq. 47-53.
!> The covariances of eq. 49 and 53 are never formed: the members carry them.
module pk_filters_enkf
   use pk_analysis_sampling, only: add_noise
   use pk_analysis_scheme, only: analyse_members, scheme_type
   use pk_analysis_whitening, only: has_exact, observation_set
   use pk_filters_exact, only: clear_known_members, measure_magnitude
   use pk_filters_hooks, only: evaluate
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: model_noise, stream_type
   use pk_linalg_status, only: check_allocation, failed, status_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: enkf_predict, enkf_correct

contains

   !> Eq. 47: each member becomes M(member) plus a draw from Q.
   !> A failure may leave the members partly advanced.
   subroutine enkf_predict(team, model, step, members, noise_variances, noise_root, seed, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), intent(in) :: noise_variances(:)  !< Q = diag(variances) + root root^T
      real(wp), contiguous, intent(in) :: noise_root(:, :)
      integer(i8), intent(in) :: seed
      type(status_type), intent(inout) :: status

      call evaluate(team, model, step, members, status)
      if (failed(status)) return
      call add_noise(team, members, noise_variances, noise_root, &
                     stream_type(seed, step, model_noise))
   end subroutine enkf_predict

   !> Eq. 50-51, or another scheme's analysis.  A failure changes nothing.
   subroutine enkf_correct(operator, step, members, set, scheme, past, history, kept, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: members(:, :), past(:, :, :)
      type(observation_set), intent(inout) :: set
      type(scheme_type), intent(in) :: scheme
      real(dp), intent(inout) :: history(:, :), kept  !< these and `past`: see `analyse_members`
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: predicted(:, :), mean(:), variance(:)
      integer :: stat

      allocate (predicted(size(set%values), size(members, 2)), stat=stat)
      call check_allocation(stat, "the predicted observations", status)
      call set%team%agree(status)
      if (failed(status)) return
      if (allocated(set%images)) then
         predicted(:, :) = real(set%images, wp)
      else
         call evaluate(set%team, operator, step, members, status, predicted)
         if (failed(status)) return
      end if
      if (has_exact(set)) then
         allocate (mean(size(members, 1)), variance(size(members, 1)))
         call member_moments(members, mean, variance)
         call measure_magnitude(operator, step, mean, real(variance, dp), set, status)
         if (failed(status)) return
      end if
      call analyse_members(scheme, step, real(predicted, dp), set, members, past, history, kept, &
                           status)
      if (failed(status)) return
      if (has_exact(set)) call clear_known_members(mean, variance, members)
   end subroutine enkf_correct

end module pk_filters_enkf
