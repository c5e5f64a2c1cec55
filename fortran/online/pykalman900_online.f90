!> The public interface for a model that owns its time loop. Only the MPI build has it.
!> The arguments mean what they do in the module `pykalman900`, but for these:
!>
!>   x           This copy's state: an array of any rank with `n` values.
!>   hx          What the `p` instruments would read in this copy. It may depend on variables
!>               outside the state.
!>   y           The observations. Their number may change from step to step.
!>   variances   There may be one value for all, as in `[0.25_wp]`.
!>   method      By default `pk_enkf`.
!>   unreached   How many observations have no variable within the radius.
!>   status      Without it, a failure ends the whole job with a message.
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
