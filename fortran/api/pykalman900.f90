!> The public interface for Fortran 90 and later. All other modules are private to the library.
!> Reals have the kind `pk_real`, which follows the library that you link. A corrector that fails
!> changes nothing. A predictor that fails may leave `members` or `root` partly advanced.
!>
!> An argument means the same in every routine:
!>
!>   l             A predictor goes from step `l` to `l + 1`. A corrector observes step `l`.
!>   state         The estimate, `state(n)`.
!>   covariance    The covariance of its error, `covariance(n, n)`.
!>   members       The ensemble, `members(n, m)`.
!>   root          A square root of the covariance, in the first `columns` columns of
!>                 `root(n, :)`. Leave room for `modes` and the model error's columns. Variances
!>                 that find no room are projected on the modes.
!>   modes         How many modes a reduction keeps.
!>   weights       The `n` variables' scales in a reduction.
!>   kept          The share of the variance that the reduction kept.
!>   seed          Random draws depend on it and on `l` alone, as in Python.
!>   variances     Of independent errors: the model's `n` in a predictor, and the observations' `p`
!>                 in a corrector.
!>   noise         A square root `noise(n, q)`. The model's error is then
!>                 `diag(variances) + noise noise^T`.
!>   y             The `p` observations. NaN is missing.
!>   matrix        Their error covariance `matrix(p, p)`, in place of `variances`.
!>   tangent       Without it, central differences stand in.
!>   thread_safe   If true, members run in OpenMP threads. By default they take turns.
!>   method        `pk_enkf`, `pk_etkf`, `pk_denkf`, or `pk_enoi`, which moves the mean and leaves
!>                 the anomalies.
!>   inflation     A factor on the forecast anomalies. With `adaptation` it is the largest one.
!>   relaxation    The share of the lost spread that RTPS gives back.
!>   adaptation    For adaptive inflation: the expected change of the squared factor in a step.
!>   history       `history(n, 2)` bounds inflation, and holds the adaptive factors. Set it to 1,
!>                 and keep it between calls.
!>   rotate        Mix the members at random after the analysis.
!>   positions     For localization, the variables' `positions(axes, n)`. Those of the
!>                 observations are `observation_positions(axes, p)`.
!>   radius        Where an observation's weight reaches zero. A `vertical_radius` makes the last
!>                 axis the vertical.
!>   period        The length of each horizontal axis that wraps, or 0 for an open one.
!>   great_circle  The horizontal axes are latitude and longitude, and `radius` is in km.
!>   minimum       A lower bound, as `n` values or one for all, such as `[0.0_wp]`. So is `maximum`.
!>   moved         How many values were beyond a bound, and how many means.
!>   comm          An MPI communicator. The arrays then hold this rank's rows.
!>   split         Your routines get this rank's rows too, and not whole states.
!>   status        0, `pk_bad_input`, `pk_numerical_failure`, `pk_hook_failure` or
!>                 `pk_out_of_memory`.
!>   message       What went wrong, in a sentence.
module pykalman900
   use pk_analysis_methods, only: pk_denkf => denkf_method, pk_enkf => enkf_method, &
                                  pk_enoi => enoi_method, pk_etkf => etkf_method
   use pk_api_bounds, only: pk_bound
   use pk_api_ensemble_filters, only: pk_enkf_correct, pk_enkf_predict, pk_ensemble_correct, &
                                      pk_rrsqrtenkf_correct, pk_rrsqrtenkf_predict
   use pk_api_ranks, only: pk_gather, pk_rows
   use pk_api_state_filters, only: pk_ekf_correct, pk_ekf_predict, pk_reduce, &
                                   pk_rrsqrtkf_correct, pk_rrsqrtkf_predict
   use pk_api_statistics, only: pk_draw, pk_moments, pk_normals, pk_square_root
   use pk_linalg_kinds, only: pk_real => wp
   use pk_linalg_status, only: pk_bad_input => bad_input, pk_hook_failure => hook_failure, &
                               pk_numerical_failure => numerical_failure, &
                               pk_out_of_memory => out_of_memory
   implicit none
   private
   public :: pk_real, pk_bad_input, pk_numerical_failure, pk_hook_failure, pk_out_of_memory
   public :: pk_ekf_predict, pk_ekf_correct, pk_rrsqrtkf_predict, pk_rrsqrtkf_correct
   public :: pk_enkf_predict, pk_enkf_correct, pk_rrsqrtenkf_predict, pk_rrsqrtenkf_correct
   public :: pk_draw, pk_moments, pk_square_root, pk_reduce, pk_normals, pk_rows, pk_gather
   public :: pk_ensemble_correct, pk_enkf, pk_etkf, pk_denkf, pk_enoi, pk_bound
end module pykalman900
