!> Inert transport with no limiter, for perturbations of either sign.
!>
!> Each sweep is then a fixed stencil of five cells, the same for all members. They go through it
!> in groups, side by side in a vector, so a member gets the same bits in any group.
module pk_models_linear_transport
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_linalg_kinds, only: wp
   use pk_models_advection, only: stencil_of
   use pk_models_transport, only: transport_type
   implicit none
   private
   public :: advance_linear

   !> The weights of each sweep, in the order in which its lines take them.
   type :: stencil_type
      real(wp), allocatable :: along_x(:, :, :, :)  !< (5, nx, ny, nz)
      real(wp), allocatable :: along_y(:, :, :, :)  !< (5, ny, nx, nz)
      real(wp), allocatable :: along_z(:, :, :, :)  !< (5, nz, nx, ny)
   end type stencil_type

   !> See stencil_lines.c.
   interface
      integer(c_int) function group_size() bind(c, name="pk_stencil_members")
         import :: c_int
         implicit none
      end function group_size

      subroutine sweep_layer(nx, ny, along_x, along_y, layer) bind(c, name="pk_sweep_layer")
         import :: c_int, wp
         implicit none
         integer(c_int), value, intent(in) :: nx, ny
         real(wp), intent(in) :: along_x(5, nx, ny), along_y(5, ny, nx)
         real(wp), intent(inout) :: layer(*)
      end subroutine sweep_layer

      subroutine sweep_columns(nx, ny, nz, along_z, emitted, pivot, below, above, field) &
         bind(c, name="pk_sweep_columns")
         import :: c_int, wp
         implicit none
         integer(c_int), value, intent(in) :: nx, ny, nz
         real(wp), intent(in) :: along_z(5, nz, nx, ny), emitted(*), pivot(nz), below(nz), above(nz)
         real(wp), intent(inout) :: field(*)
      end subroutine sweep_columns
   end interface

contains

   !> The arguments are those of `advance_tracer`, for one species.
   subroutine advance_linear(plan, emission, inflow, states)
      type(transport_type), intent(in) :: plan
      real(wp), intent(in) :: emission(:, :, :), inflow(:, :, :)  !< (nx, ny, members)
      real(wp), contiguous, intent(inout) :: states(:, :)

      integer, parameter :: line_bytes = 64
      type(stencil_type) :: stencil
      real(wp), allocatable, target :: room(:)
      integer :: lanes, first, last, start, k

      lanes = group_size()
      associate (nx => plan%nx, ny => plan%ny, nz => plan%nz)
         allocate (stencil%along_x(5, nx, ny, nz), stencil%along_y(5, ny, nx, nz))
         allocate (stencil%along_z(5, nz, nx, ny))
      end associate
      !$omp parallel private(room, last, start) if (size(states, 2) > lanes)
      !$omp do
      do k = 1, plan%nz
         call fill_layer(plan, k, stencil)
      end do
      !$omp end do
      allocate (room(lanes*size(plan%sweeps(1)%flow) + line_bytes))
      start = aligned_start(room, line_bytes)
      !$omp do schedule(dynamic)
      do first = 1, size(states, 2), lanes
         last = min(first + lanes - 1, size(states, 2))
         call advance_group(plan, stencil, lanes, emission(:, :, first:last), &
                            inflow(:, :, first:last), states(:, first:last), room(start:))
      end do
      !$omp end do
      deallocate (room)
      !$omp end parallel
   end subroutine advance_linear

   !> The first entry that starts a cache line. A vector that straddles two costs twice as much.
   integer function aligned_start(room, line_bytes) result(start)
      use, intrinsic :: iso_c_binding, only: c_intptr_t, c_loc
      real(wp), target, intent(in) :: room(*)
      integer, intent(in) :: line_bytes

      integer(c_intptr_t) :: address

      address = transfer(c_loc(room), address)
      start = 1 + int(modulo(-address, int(line_bytes, c_intptr_t)))/(storage_size(room)/8)
   end function aligned_start

   pure subroutine fill_layer(plan, k, stencil)
      type(transport_type), intent(in) :: plan
      integer, intent(in) :: k
      type(stencil_type), intent(inout) :: stencil

      integer :: cell, j

      do j = 1, plan%ny
         cell = ((k + 1)*(plan%ny + 2) + j)*(plan%nx + 2) + 2
         call stencil_of(plan%sweeps(1), cell, stencil%along_x(:, :, j, k))
         call stencil_of(plan%sweeps(2), cell, stencil%along_y(:, j, :, k))
         call stencil_of(plan%sweeps(3), cell, stencil%along_z(:, k, :, j))
      end do
   end subroutine fill_layer

   !> Up to `lanes` members. Lanes that have none hold zeros.
   subroutine advance_group(plan, stencil, lanes, emission, inflow, states, c)
      type(transport_type), intent(in) :: plan
      type(stencil_type), intent(in) :: stencil
      integer, intent(in) :: lanes
      real(wp), intent(in) :: emission(:, :, :), inflow(:, :, :)
      real(wp), contiguous, intent(inout) :: states(:, :)
      real(wp), intent(out) :: c(lanes, 0:plan%nx + 1, 0:plan%ny + 1, -1:plan%nz + 2)

      real(wp), allocatable :: emitted(:, :, :)
      integer :: nx, ny, nz, before, member, substep, j, k

      nx = plan%nx
      ny = plan%ny
      nz = plan%nz
      allocate (emitted(lanes, nx, ny), source=0.0_wp)
      c(:, :, :, -1) = 0  ! no stencil reaches this layer, so it keeps the inflow
      do member = 1, size(states, 2)
         emitted(member, :, :) = plan%source*emission(:, :, member)
         c(member, 1:nx, 1:ny, -1) = inflow(:, :, member)
      end do
      c(:, 0, :, -1) = c(:, 1, :, -1)
      c(:, nx + 1, :, -1) = c(:, nx, :, -1)
      c(:, :, 0, -1) = c(:, :, 1, -1)
      c(:, :, ny + 1, -1) = c(:, :, ny, -1)
      do k = 0, nz + 2
         c(:, :, :, k) = c(:, :, :, -1)
         do j = 1, merge(ny, 0, k >= 1 .and. k <= nz)
            before = ((k - 1)*ny + j - 1)*nx
            do member = 1, size(states, 2)
               c(member, 1:nx, j, k) = states(before + 1:before + nx, member)
            end do
         end do
      end do

      do substep = 1, plan%substeps
         do k = 1, nz
            if (plan%recirculation > 0) then
               call recirculate(plan%recirculation, c(:, :, :, -1), c(:, :, :, k))
            end if
            call sweep_layer(nx, ny, stencil%along_x(:, :, :, k), stencil%along_y(:, :, :, k), &
                             c(1, 0, 0, k))
         end do
         call sweep_columns(nx, ny, nz, stencil%along_z, emitted, plan%pivot, plan%below, &
                            plan%above, c(1, 0, 0, 0))
      end do

      do k = 1, nz
         do j = 1, ny
            before = ((k - 1)*ny + j - 1)*nx
            do member = 1, size(states, 2)
               states(before + 1:before + nx, member) = c(member, 1:nx, j, k)
            end do
         end do
      end do
   end subroutine advance_group

   !> As in pk_models_transport, on one layer of a group. Both have their rim.
   pure subroutine recirculate(share, inflow, c)
      real(wp), intent(in) :: share
      real(wp), contiguous, intent(in) :: inflow(:, :, :)
      real(wp), contiguous, intent(inout) :: c(:, :, :)

      integer :: east, north

      east = size(c, 2)
      north = size(c, 3)
      c(:, 1, :) = share*c(:, 2, :) + (1 - share)*inflow(:, 1, :)
      c(:, east, :) = share*c(:, east - 1, :) + (1 - share)*inflow(:, east, :)
      c(:, :, 1) = share*c(:, :, 2) + (1 - share)*inflow(:, :, 1)
      c(:, :, north) = share*c(:, :, north - 1) + (1 - share)*inflow(:, :, north)
   end subroutine recirculate

end module pk_models_linear_transport
