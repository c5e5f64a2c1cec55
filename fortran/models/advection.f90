!> Advection and horizontal diffusion in flux form, one direction at a time.
!>
!> The value carried through a face is the upwind cell's, plus its slope times (1 - Courant) / 2.
!> The monotonized-central limiter makes that second order and positive. Each sweep moves air as
!> well as tracer, so a uniform field stays uniform although no single sweep is free of divergence.
!>
!> Fields are flat arrays with a rim of boundary cells. A direction is then only a stride, and a
!> sweep is two long vector loops.
module pk_models_advection
   use pk_linalg_kinds, only: dp, wp
   implicit none
   private
   public :: plan_sweep, sweep

   !> What all members share. Face i lies between cells i and i + stride.
   type, public :: sweep_type
      integer :: stride, first, last        !< first and last cell to update
      real(wp), allocatable :: flow(:)      !< air through each face in one substep
      real(wp), allocatable :: slope(:)     !< |flow| (1 - Courant) / 2
      real(wp), allocatable :: exchange(:)  !< air swapped by diffusion
      real(wp), allocatable :: retain(:)    !< a cell's air before the sweep, over its air after
      real(wp), allocatable :: dilute(:)    !< 1 over its air after; 0 on the rim
   end type sweep_type

contains

   !> Coefficients for one direction. `load` is the largest share of its tracer that a cell can
   !> lose in the sweep: the scheme is positive and stable while that is below 1.
   pure subroutine plan_sweep(stride, inside, flow, exchange, air, plan, load)
      integer, intent(in) :: stride
      logical, intent(in) :: inside(:)
      real(dp), intent(in) :: flow(:)
      real(dp), intent(in) :: exchange(:)
      real(dp), intent(inout) :: air(:)  !< in each cell, before and after the sweep
      type(sweep_type), intent(out) :: plan
      real(dp), intent(out) :: load

      real(dp) :: after, steepest
      integer :: i, upwind

      plan%stride = stride
      plan%first = findloc(inside, .true., dim=1)
      plan%last = findloc(inside, .true., dim=1, back=.true.)
      plan%flow = real(flow, wp)
      allocate (plan%slope(size(air)), plan%exchange(size(air)), plan%dilute(size(air)), &
                source=0.0_wp)
      allocate (plan%retain(size(air)), source=1.0_wp)

      do i = plan%first, plan%last
         if (.not. (inside(i) .and. inside(i + stride))) cycle
         plan%exchange(i) = real(exchange(i), wp)
         upwind = merge(i, i + stride, flow(i) > 0)
         if (inside(upwind - stride) .and. inside(upwind + stride)) then
            plan%slope(i) = real(abs(flow(i))*max(1 - abs(flow(i))/air(upwind), 0.0_dp)/2, wp)
         end if
      end do

      load = 0
      do i = plan%first, plan%last
         if (.not. inside(i)) cycle
         ! A limited slope is at most twice the cell's value, and raises one face only.
         steepest = max(merge(plan%slope(i), 0.0_wp, flow(i) > 0), &
                        merge(plan%slope(i - stride), 0.0_wp, flow(i - stride) < 0))
         load = max(load, (max(flow(i), 0.0_dp) + max(-flow(i - stride), 0.0_dp) + 2*steepest &
                           + plan%exchange(i) + plan%exchange(i - stride))/air(i))
         after = max(air(i) - flow(i) + flow(i - stride), 1.0e-6_dp*air(i))
         plan%retain(i) = real(air(i)/after, wp)
         plan%dilute(i) = real(1/after, wp)
         air(i) = after
      end do
   end subroutine plan_sweep

   !> Without the limiter the scheme is linear, which is what perturbations of either sign need.
   pure subroutine sweep(plan, limited, c, flux)
      type(sweep_type), intent(in) :: plan
      logical, intent(in) :: limited
      real(wp), contiguous, intent(inout) :: c(:)
      real(wp), contiguous, intent(inout) :: flux(:)  !< work space, as long as c

      integer :: i, s

      s = plan%stride
      call face_fluxes(plan%first - s, plan%last, s, limited, c, plan%flow, plan%slope, &
                       plan%exchange, flux)
      do i = plan%first, plan%last
         c(i) = plan%retain(i)*c(i) - plan%dilute(i)*(flux(i) - flux(i - s))
      end do
   end subroutine sweep

   pure subroutine face_fluxes(first, last, s, limited, c, flow, slope, exchange, flux)
      integer, intent(in) :: first, last, s
      logical, value, intent(in) :: limited
      real(wp), contiguous, intent(in) :: c(:), flow(:), slope(:), exchange(:)
      real(wp), contiguous, intent(inout) :: flux(:)

      real(wp) :: here, there, behind, ahead, across, upwind, gradient
      integer :: i

      do i = first, last
         here = c(i)
         there = c(i + s)
         behind = here - c(i - s)
         ahead = c(i + 2*s) - there
         across = there - here
         upwind = merge(behind, ahead, flow(i) > 0)
         gradient = (upwind + across)/2
         if (limited) then
            gradient = max(min(2*min(upwind, across), gradient), 0.0_wp) &
                       + min(max(2*max(upwind, across), gradient), 0.0_wp)
         end if
         flux(i) = flow(i)*merge(here, there, flow(i) > 0) + slope(i)*gradient - exchange(i)*across
      end do
   end subroutine face_fluxes

end module pk_models_advection
