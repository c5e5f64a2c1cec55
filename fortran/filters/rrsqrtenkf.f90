!> The reduced rank square root ensemble Kalman filter, Torres (2010) eq. 55-61.
!>
!> With as many modes as members it is the ENKF, whose gain is already in square-root form. With
!> fewer, the reduction of eq. 45 follows the analysis: the members keep their mean, and their
!> anomalies are projected on the leading modes. `weights` and `kept` are as in the RRSQRTKF.
!> The corrector is the ENKF's, with `modes` in its scheme.
module pk_filters_rrsqrtenkf
   use pk_analysis_ensemble, only: apply_and_reduce
   use pk_filters_enkf, only: enkf_predict
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: rrsqrtenkf_predict, rrsqrtenkf_reduce

contains

   !> Eq. 55, after a reduction to `modes` for members that have not had theirs.
   subroutine rrsqrtenkf_predict(team, model, step, members, modes, weights, noise_variances, &
                                 noise_root, seed, kept, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step, modes
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), contiguous, intent(in) :: weights(:), noise_root(:, :)
      real(dp), intent(in) :: noise_variances(:)
      integer(i8), intent(in) :: seed
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      call rrsqrtenkf_reduce(team, members, modes, weights, kept, status)
      if (failed(status)) return
      call enkf_predict(team, model, step, members, noise_variances, noise_root, seed, status)
   end subroutine rrsqrtenkf_predict

   !> The reduction alone, for a step without observations.
   subroutine rrsqrtenkf_reduce(team, members, modes, weights, kept, status)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(in) :: modes
      real(wp), contiguous, intent(in) :: weights(:)
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      real(dp) :: left(size(members, 2), 0), right(0, size(members, 2))

      call apply_and_reduce(team, members, left, right, modes, weights, kept, status)
   end subroutine rrsqrtenkf_reduce

end module pk_filters_rrsqrtenkf
