!> The ensemble filters for Fortran programs. pykalman900.f90 describes the arguments.
!> The ENKF is the RRSQRTENKF with a mode for every member.
module pk_api_ensemble_filters
   use pk_analysis_methods, only: enkf_method
   use pk_api_arguments, only: model_hook, operator_hook
   use pk_api_ensemble_steps, only: correct_ensemble, predict_ensemble
   use pk_api_procedures, only: pk_observe, pk_step
   use pk_linalg_kinds, only: wp
   implicit none
   private
   public :: pk_enkf_predict, pk_enkf_correct, pk_rrsqrtenkf_predict, pk_rrsqrtenkf_correct
   public :: pk_ensemble_correct

contains

   !> Advances every member by one step, and adds a draw of the model's error to each.
   subroutine pk_enkf_predict(step, l, members, seed, status, message, variances, noise, &
                              thread_safe, comm, split)
      procedure(pk_step) :: step
      integer, intent(in) :: l, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      logical, intent(in), optional :: thread_safe
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call pk_rrsqrtenkf_predict(step, l, members, size(members, 2), seed, status, message, &
                                 variances, noise, thread_safe, comm=comm, split=split)
   end subroutine pk_enkf_predict

   !> Assimilates `y` into the members, each with its own perturbation of it.
   subroutine pk_enkf_correct(observe, l, members, seed, y, status, message, variances, matrix, &
                              comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call pk_rrsqrtenkf_correct(observe, l, members, size(members, 2), seed, y, status, message, &
                                 variances, matrix, comm=comm, split=split)
   end subroutine pk_enkf_correct

   !> The predictor of the ENKF for members of reduced rank. After step 0 it first reduces, in case
   !> the last step had no corrector.
   subroutine pk_rrsqrtenkf_predict(step, l, members, modes, seed, status, message, variances, &
                                    noise, thread_safe, weights, kept, comm, split)
      procedure(pk_step) :: step
      integer, intent(in) :: l, modes, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      logical, intent(in), optional :: thread_safe
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call predict_ensemble(model_hook(step, thread_safe=thread_safe, split=split), l, members, &
                            seed, status, message, variances, noise, modes, weights, kept, &
                            comm=comm)
   end subroutine pk_rrsqrtenkf_predict

   !> The corrector of the ENKF, after which the anomalies are cut to their leading `modes`.
   subroutine pk_rrsqrtenkf_correct(observe, l, members, modes, seed, y, status, message, &
                                    variances, matrix, weights, kept, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, modes, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      real(wp), intent(in), optional :: weights(:)
      real(wp), intent(out), optional :: kept
      integer, intent(in), optional :: comm
      logical, intent(in), optional :: split

      call correct_ensemble(l, members, enkf_method, seed, y, status, message, &
                            operator=operator_hook(observe, y, split=split), variances=variances, &
                            matrix=matrix, modes=modes, weights=weights, kept=kept, comm=comm)
   end subroutine pk_rrsqrtenkf_correct

   !> Assimilates `y` by any ensemble method, with inflation, rotation and localization. Its
   !> predictor is `pk_enkf_predict`.
   subroutine pk_ensemble_correct(observe, l, members, method, seed, y, status, message, &
                                  variances, matrix, inflation, relaxation, adaptation, history, &
                                  rotate, positions, observation_positions, radius, &
                                  vertical_radius, period, great_circle, comm, split)
      procedure(pk_observe) :: observe
      integer, intent(in) :: l, method, seed
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(wp), intent(in) :: y(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      real(wp), intent(in), optional :: inflation, relaxation, adaptation
      real(wp), intent(inout), optional :: history(:, :)
      real(wp), intent(in), optional :: positions(:, :), observation_positions(:, :), period(:)
      real(wp), intent(in), optional :: radius, vertical_radius
      logical, intent(in), optional :: rotate, great_circle, split
      integer, intent(in), optional :: comm

      call correct_ensemble(l, members, method, seed, y, status, message, variances, matrix, &
                            inflation, relaxation, adaptation, history, rotate, positions, &
                            observation_positions, radius, vertical_radius, period, great_circle, &
                            operator=operator_hook(observe, y, split=split), comm=comm)
   end subroutine pk_ensemble_correct

end module pk_api_ensemble_filters
