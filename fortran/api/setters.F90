! How Fortran 77, which has no structures, fills in its options: by name.
! These are external routines, since a name comes with its length in the compiler's own way.
#ifdef PK_SINGLE
#define OPTIONS_INIT pk_soptions_init
#define SET_METHOD pk_sset_method
#define SET_INTEGER pk_sset_integer
#define SET_REAL pk_sset_real
#define SET_ARRAY pk_sset_array
#define GET_RESULTS pk_sget_results
#else
#define OPTIONS_INIT pk_doptions_init
#define SET_METHOD pk_dset_method
#define SET_INTEGER pk_dset_integer
#define SET_REAL pk_dset_real
#define SET_ARRAY pk_dset_array
#define GET_RESULTS pk_dget_results
#endif

!> The setters have no status. A name that they do not know fails the next call with these options.
module pk_api_setters
   use pk_api_options, only: name_length, options_type
   implicit none
   private
   public :: refuse

contains

   pure subroutine refuse(options, name)
      type(options_type), intent(inout) :: options
      character(len=*), intent(in) :: name

      character(len=name_length) :: padded

      padded = merge(name, repeat("?", len(name)), name /= "")
      options%unknown = transfer(padded, options%unknown)
   end subroutine refuse

end module pk_api_setters

!> Gives all options their defaults. Call it first.
subroutine OPTIONS_INIT(options)
   use pk_api_options, only: options_type
   implicit none
   type(options_type), intent(out) :: options

   options = options_type()
end subroutine OPTIONS_INIT

!> Chooses the ensemble method: ENKF, which is the default, ETKF, DENKF or ENOI.
subroutine SET_METHOD(options, name)
   use pk_analysis_methods, only: methods
   use pk_api_names, only: lower_case
   use pk_api_options, only: options_type
   implicit none
   type(options_type), intent(inout) :: options
   character(len=*), intent(in) :: name

   ! An unknown name gives 0, which the corrector refuses with the list of methods.
   options%method = sum(methods%code, mask=methods%name == lower_case(name))
end subroutine SET_METHOD

!> Sets an integer option. A switch is 0 or 1.
subroutine SET_INTEGER(options, name, value)
   use pk_api_names, only: lower_case
   use pk_api_options, only: options_type
   use pk_api_setters, only: refuse
   implicit none
   type(options_type), intent(inout) :: options
   character(len=*), intent(in) :: name
   integer, intent(in) :: value

   select case (lower_case(name))
   case ("rotate")
      options%rotate = value
   case ("modes")
      options%modes = value
   case ("axes")
      options%axes = value
   case ("great_circle")
      options%great_circle = value
   case ("thread_safe")
      options%thread_safe = value
   case ("comm")
      options%comm = value
   case ("split")
      options%split = value
   case default
      call refuse(options, name)
   end select
end subroutine SET_INTEGER

!> Sets a real option.
subroutine SET_REAL(options, name, value)
   use pk_api_names, only: lower_case
   use pk_api_options, only: options_type
   use pk_api_setters, only: refuse
   use pk_linalg_kinds, only: wp
   implicit none
   type(options_type), intent(inout) :: options
   character(len=*), intent(in) :: name
   real(wp), intent(in) :: value

   select case (lower_case(name))
   case ("inflation")
      options%inflation = value
   case ("relaxation")
      options%relaxation = value
   case ("adaptation")
      options%adaptation = value
   case ("radius")
      options%radius = value
   case ("vertical_radius")
      options%vertical_radius = value
   case ("minimum")
      options%minimum = value
   case ("maximum")
      options%maximum = value
   case default
      call refuse(options, name)
   end select
end subroutine SET_REAL

!> Sets an array. The options keep its address, and no copy.
subroutine SET_ARRAY(options, name, values)
   use, intrinsic :: iso_c_binding, only: c_loc
   use pk_api_names, only: lower_case
   use pk_api_options, only: options_type
   use pk_api_setters, only: refuse
   use pk_linalg_kinds, only: wp
   implicit none
   type(options_type), intent(inout) :: options
   character(len=*), intent(in) :: name
   real(wp), target, intent(in) :: values(*)

   select case (lower_case(name))
   case ("history")
      options%history = c_loc(values)
   case ("weights")
      options%weights = c_loc(values)
   case ("positions")
      options%positions = c_loc(values)
   case ("observation_positions")
      options%observation_positions = c_loc(values)
   case ("period")
      options%period = c_loc(values)
   case ("minima")
      options%minima = c_loc(values)
   case ("maxima")
      options%maxima = c_loc(values)
   case ("user_data")
      options%user_data = c_loc(values)
   case default
      call refuse(options, name)
   end select
end subroutine SET_ARRAY

!> Gives what the last call has lost or left out.
subroutine GET_RESULTS(options, kept, moved, unreached)
   use pk_api_options, only: options_type
   use pk_linalg_kinds, only: wp
   implicit none
   type(options_type), intent(in) :: options
   real(wp), intent(out) :: kept
   integer, intent(out) :: moved(2), unreached

   kept = options%kept
   moved = options%moved
   unreached = options%unreached
end subroutine GET_RESULTS
