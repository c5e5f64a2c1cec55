!> The options of the routines for Fortran 77 and C: one type, and its form as optional arguments.
module pk_api_options
   use, intrinsic :: iso_c_binding, only: c_associated, c_char, c_f_pointer, c_int, c_null_ptr, &
                                          c_ptr
   use pk_analysis_methods, only: enkf_method
   use pk_api_arguments, only: require
   use pk_linalg_kinds, only: wp
   use pk_linalg_status, only: status_type
   implicit none
   private
   public :: take_options, require_no_ensemble_options

   integer, parameter, public :: name_length = 32
   integer, parameter :: no_comm = -1
   integer, parameter :: mark = 900900900  !< tells options from memory that was never set

   !> `pk_doptions` in pykalman900.h has these fields, in this order, and explains them.
   !> A Fortran 77 program keeps one in 64 double precision numbers.
   type, bind(c), public :: options_type
      integer(c_int) :: method = enkf_method, rotate = 0, modes = 0
      integer(c_int) :: axes = 1, great_circle = 0
      integer(c_int) :: thread_safe = 0, comm = no_comm, split = 0
      real(wp) :: inflation = 1, relaxation = 0, adaptation = 0
      real(wp) :: radius = -1, vertical_radius = -1
      real(wp) :: minimum = -huge(1.0_wp), maximum = huge(1.0_wp)
      type(c_ptr) :: history = c_null_ptr, weights = c_null_ptr
      type(c_ptr) :: positions = c_null_ptr, observation_positions = c_null_ptr
      type(c_ptr) :: period = c_null_ptr, minima = c_null_ptr, maxima = c_null_ptr
      type(c_ptr) :: user_data = c_null_ptr
      real(wp) :: kept = 1
      integer(c_int) :: moved(2) = 0, unreached = 0
      integer(c_int) :: is_set = mark
      character(kind=c_char, len=1) :: unknown(name_length) = " "  !< a name that a setter refused
   end type options_type

   !> The same for one call. What is not allocated or associated passes for an absent argument.
   type, public :: choices_type
      type(options_type), pointer :: options => null()  !< the caller's, or `defaults`
      type(options_type) :: defaults = options_type()
      integer, allocatable :: comm, modes
      real(wp), allocatable :: radius, vertical_radius, minimum(:), maximum(:)
      real(wp), pointer :: history(:, :) => null(), weights(:) => null(), period(:) => null()
      real(wp), pointer :: positions(:, :) => null(), observation_positions(:, :) => null()
   end type choices_type

contains

   !> For a call with n variables on this rank and p observations. A null address gives defaults.
   subroutine take_options(address, n, p, choices, status)
      type(c_ptr), intent(in) :: address
      integer, intent(in) :: n, p
      type(choices_type), target, intent(out) :: choices
      type(status_type), intent(inout) :: status

      type(options_type), pointer :: given

      choices%options => choices%defaults
      if (.not. c_associated(address)) return
      call c_f_pointer(address, given)
      call require(given%is_set == mark, "the options must start with a call of " &
                   //"pk_doptions_init, or pk_soptions_init in single precision", status)
      if (given%is_set /= mark) return
      choices%options => given
      call require(all(given%unknown == " "), "there is no option "//name_of(given%unknown) &
                   //", or it takes another type of value", status)

      if (given%comm /= no_comm) choices%comm = given%comm
      if (given%modes /= 0) choices%modes = given%modes
      if (c_associated(given%history)) call c_f_pointer(given%history, choices%history, [n, 2])
      if (c_associated(given%weights)) call c_f_pointer(given%weights, choices%weights, [n])
      call take_bound(given%minimum, -huge(1.0_wp), given%minima, n, choices%minimum)
      call take_bound(given%maximum, huge(1.0_wp), given%maxima, n, choices%maximum)
      call take_positions(given, n, p, choices, status)
   end subroutine take_options

   pure function name_of(letters) result(name)
      character(kind=c_char, len=1), intent(in) :: letters(name_length)
      character(len=:), allocatable :: name

      name = "'"//trim(transfer(letters, repeat(" ", name_length)))//"'"
   end function name_of

   !> A value for each variable takes the place of the one for all.
   subroutine take_bound(for_all, none, address, n, bound)
      real(wp), intent(in) :: for_all, none
      type(c_ptr), intent(in) :: address
      integer, intent(in) :: n
      real(wp), allocatable, intent(out) :: bound(:)

      real(wp), pointer :: for_each(:)

      if (c_associated(address)) then
         call c_f_pointer(address, for_each, [n])
         bound = for_each
      else if (for_all /= none) then
         bound = [for_all]
      end if
   end subroutine take_bound

   subroutine take_positions(given, n, p, choices, status)
      type(options_type), intent(in) :: given
      integer, intent(in) :: n, p
      type(choices_type), intent(inout) :: choices
      type(status_type), intent(inout) :: status

      integer :: horizontal

      if (given%radius /= -1) choices%radius = given%radius
      if (given%vertical_radius /= -1) choices%vertical_radius = given%vertical_radius
      horizontal = given%axes - merge(1, 0, allocated(choices%vertical_radius))
      call require(horizontal > 0, "axes must count a horizontal axis, and any vertical", status)
      if (horizontal <= 0) return
      if (c_associated(given%positions)) then
         call c_f_pointer(given%positions, choices%positions, [given%axes, n])
      else
         call require(.not. (allocated(choices%vertical_radius) .or. c_associated(given%period) &
                             .or. given%great_circle /= 0), &
                      "vertical_radius, period and great_circle need positions", status)
      end if
      if (c_associated(given%observation_positions)) then
         call c_f_pointer(given%observation_positions, choices%observation_positions, &
                          [given%axes, p])
      end if
      if (c_associated(given%period)) call c_f_pointer(given%period, choices%period, [horizontal])
   end subroutine take_positions

   !> The EKF and the RRSQRTKF would pass over these in silence.
   subroutine require_no_ensemble_options(choices, status)
      type(choices_type), intent(in) :: choices
      type(status_type), intent(inout) :: status

      associate (options => choices%options)
         call require(.not. any([options%method /= enkf_method, options%rotate /= 0, &
                                 options%inflation /= 1, options%relaxation /= 0, &
                                 options%adaptation /= 0, allocated(choices%modes), &
                                 allocated(choices%radius), associated(choices%positions), &
                                 allocated(choices%minimum), allocated(choices%maximum)]), &
                      "of the options, this filter takes only comm, split, thread_safe, " &
                      //"user_data and weights. The others are for ensembles", status)
      end associate
   end subroutine require_no_ensemble_options

end module pk_api_options
