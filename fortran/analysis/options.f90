!> What a user can choose of an ensemble analysis. Every route fills in one of these.
module pk_analysis_options
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use pk_analysis_methods, only: enkf_method
   implicit none
   private

   !> AnalysisOptions in pykalman900/_runtime/options.py has these fields, in this order.
   type, bind(c), public :: analysis_options_type
      integer(c_int) :: method = enkf_method    !< a code of pk_analysis_methods
      integer(c_int) :: rotate = 0              !< 1 mixes the members after the analysis
      real(c_double) :: inflation = 1           !< on the anomalies; the largest, if it adapts
      real(c_double) :: relaxation = 0          !< share of the lost spread that is given back
      real(c_double) :: adaptation = 0          !< how fast the squared factor may change
      real(c_double) :: radius = 0              !< at which localization's weights reach zero
      real(c_double) :: vertical_radius = -1    !< unless negative, the last axis is the vertical
      integer(c_int) :: great_circle = 0        !< 1 if the first axes are latitude and longitude
   end type analysis_options_type

end module pk_analysis_options
