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
   public :: plan_sweep, stencil_of, sweep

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
   pure subroutine plan_sweep(stride, dt, volume, flow, mixing, air, plan, load)
      integer, intent(in) :: stride
      real(dp), intent(in) :: dt                      !< of a substep, s
      real(dp), contiguous, intent(in) :: volume(:)   !< of each cell, and 0 on the rim
      real(dp), contiguous, intent(in) :: flow(:)     !< through each face, per second
      real(dp), intent(in) :: mixing                  !< share of its air that diffusion swaps, 1/s
      real(dp), contiguous, intent(inout) :: air(:)   !< in each cell, before and after the sweep
      type(sweep_type), intent(inout) :: plan         !< new, or of this grid and direction
      real(dp), intent(out) :: load

      plan%stride = stride
      plan%first = findloc(volume > 0, .true., dim=1)
      plan%last = findloc(volume > 0, .true., dim=1, back=.true.)
      plan%flow = real(dt*flow, wp)
      if (.not. allocated(plan%slope)) then
         allocate (plan%slope(size(air)), plan%exchange(size(air)), plan%dilute(size(air)), &
                   source=0.0_wp)
         allocate (plan%retain(size(air)), source=1.0_wp)
      end if
      call plan_faces(plan%first, plan%last, stride, dt, volume, flow, mixing, air, plan%slope, &
                      plan%exchange)
      call plan_cells(plan%first, plan%last, stride, dt, volume, flow, plan%slope, plan%exchange, &
                      air, plan%retain, plan%dilute, load)
   end subroutine plan_sweep

   !> Both loops choose with `merge` and not with branches, so that they run on vectors.
   pure subroutine plan_faces(first, last, s, dt, volume, flow, mixing, air, slope, exchange)
      integer, intent(in) :: first, last, s
      real(dp), intent(in) :: dt, mixing
      real(dp), contiguous, intent(in) :: volume(:), flow(:), air(:)
      real(wp), contiguous, intent(inout) :: slope(:), exchange(:)

      real(dp) :: moved, behind, ahead, here, there, both, third, upwind, steep
      integer :: i

      do i = first, last
         moved = dt*flow(i)
         behind = volume(i - s)
         ahead = volume(i + 2*s)
         here = air(i)
         there = air(i + s)
         both = min(volume(i), volume(i + s))  ! is above zero for a face between two cells
         third = merge(behind, ahead, moved > 0)
         upwind = max(merge(here, there, moved > 0), tiny(dt))
         steep = abs(moved)*max(upwind - abs(moved), 0.0_dp)/(2*upwind)
         slope(i) = real(merge(steep, 0.0_dp, min(both, third) > 0), wp)
         exchange(i) = real(merge(dt*mixing, 0.0_dp, both > 0)*volume(i), wp)
      end do
   end subroutine plan_faces

   pure subroutine plan_cells(first, last, s, dt, volume, flow, slope, exchange, air, retain, &
                              dilute, load)
      integer, intent(in) :: first, last, s
      real(dp), intent(in) :: dt
      real(dp), contiguous, intent(in) :: volume(:), flow(:)
      real(wp), contiguous, intent(in) :: slope(:), exchange(:)
      real(dp), contiguous, intent(inout) :: air(:)
      real(wp), contiguous, intent(inout) :: retain(:), dilute(:)
      real(dp), intent(out) :: load

      real(dp) :: leaving, entering, own_slope, other_slope, steepest, lost, before, after, inverse
      logical :: is_cell
      integer :: i

      load = 0
      !$omp simd reduction(max:load) &
      !$omp private(leaving, entering, own_slope, other_slope, steepest, lost, before, after) &
      !$omp private(inverse, is_cell)
      do i = first, last
         is_cell = volume(i) > 0
         leaving = dt*flow(i)
         entering = dt*flow(i - s)
         own_slope = slope(i)
         other_slope = slope(i - s)
         ! A limited slope is at most twice the cell's value, and raises one face only.
         steepest = max(merge(own_slope, 0.0_dp, leaving > 0), &
                        merge(other_slope, 0.0_dp, entering < 0))
         lost = max(leaving, 0.0_dp) + max(-entering, 0.0_dp) + 2*steepest + exchange(i) &
                + exchange(i - s)
         before = air(i)
         before = merge(before, 1.0_dp, is_cell)
         load = max(load, merge(lost, 0.0_dp, is_cell)/before)
         after = max(before - leaving + entering, 1.0e-6_dp*before)
         inverse = 1/after
         retain(i) = real(merge(before*inverse, 1.0_dp, is_cell), wp)
         dilute(i) = real(merge(inverse, 0.0_dp, is_cell), wp)
         air(i) = merge(after, 0.0_dp, is_cell)
      end do
   end subroutine plan_cells

   !> With no limiter, a sweep gives a cell a weighted sum of five: from two behind to two ahead.
   pure subroutine stencil_of(plan, first, weights)
      type(sweep_type), intent(in) :: plan
      integer, intent(in) :: first
      real(wp), intent(out) :: weights(-2:, :)  !< for the cells from `first` on

      real(wp) :: leaving(-1:2), entering(-2:1)
      integer :: i, k

      do k = 1, size(weights, 2)
         i = first + k - 1
         call face_weights(i, leaving)
         call face_weights(i - plan%stride, entering)
         weights(-2, k) = plan%dilute(i)*entering(-2)
         weights(-1, k) = plan%dilute(i)*(entering(-1) - leaving(-1))
         weights(0, k) = plan%dilute(i)*(entering(0) - leaving(0)) + plan%retain(i)
         weights(1, k) = plan%dilute(i)*(entering(1) - leaving(1))
         weights(2, k) = -plan%dilute(i)*leaving(2)
      end do

   contains

      !> Of the flux through a face, on the two cells behind it and the two ahead.
      pure subroutine face_weights(face, on_cells)
         integer, intent(in) :: face
         real(wp), intent(out) :: on_cells(4)

         real(wp) :: forward, backward

         forward = merge(0.5_wp, 0.0_wp, plan%flow(face) > 0)*plan%slope(face)
         backward = plan%slope(face)/2 - forward
         on_cells(1) = -forward
         on_cells(2) = max(plan%flow(face), 0.0_wp) + plan%exchange(face) - backward
         on_cells(3) = min(plan%flow(face), 0.0_wp) - plan%exchange(face) + forward
         on_cells(4) = backward
      end subroutine face_weights

   end subroutine stencil_of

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
