!> The public interface for a model that owns its time loop. Only the MPI build has it.
module pykalman900_online
   use pk_online_analysis, only: pk_online_correct
   use pk_online_ensemble, only: pk_online_draw, pk_online_moments, pk_online_perturb, &
                                 pk_online_start
   use pykalman900, only: pk_denkf, pk_enkf, pk_enoi, pk_etkf, pk_normals, pk_real
   implicit none
   private
   public :: pk_online_start, pk_online_draw, pk_online_perturb, pk_online_correct
   public :: pk_online_moments, pk_real, pk_enkf, pk_etkf, pk_denkf, pk_enoi, pk_normals
end module pykalman900_online
