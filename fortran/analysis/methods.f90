!> The table of ensemble analyses. pykalman900/methods.py has the same names and codes.
!>
!> With C = I + Z^T Z for the whitened modes Z, an analysis takes from the anomalies the share
!>
!>    rooted (I - C^-1/2) + plain (I - C^-1)
!>
!> One of the two is zero. A method that perturbs has plain = 1, and also adds the gain times a
!> draw from R. With both zero, only the mean moves.
module pk_analysis_methods
   use pk_linalg_kinds, only: dp
   implicit none
   private

   type, public :: method_type
      character(len=8) :: name
      integer :: code     !< its place in the table
      logical :: perturbs
      real(dp) :: rooted, plain
   end type method_type

   integer, parameter, public :: enkf_method = 1, etkf_method = 2, denkf_method = 3
   integer, parameter, public :: enoi_method = 4

   type(method_type), parameter, public :: methods(*) = [ &
      method_type("enkf", enkf_method, perturbs=.true., rooted=0, plain=1), &
      method_type("etkf", etkf_method, perturbs=.false., rooted=1, plain=0), &
      method_type("denkf", denkf_method, perturbs=.false., rooted=0, plain=0.5_dp), &
      method_type("enoi", enoi_method, perturbs=.false., rooted=0, plain=0)]

end module pk_analysis_methods
