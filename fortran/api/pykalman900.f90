!> The public interface for Fortran 90 and later. All other modules are private to the library.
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
