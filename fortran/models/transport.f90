!> Tracers in three dimensions:
!>
!>    dc/dt + div(u c) = Kh lap_h(c) + d/dz (Kz dc/dz),      -Kz dc/dz = E at the ground.
!>
!> Air that enters through the sides or the top carries the inflow concentration. The vertical
!> wind follows from continuity. Vertical diffusion is implicit, so it does not limit the step.
module pk_models_transport
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: bad_input, fail, failed, status_type
   use pk_models_advection, only: plan_sweep, sweep, sweep_type
   use pk_models_chemistry, only: deposition, no, no2, o3, react, species, voc
   implicit none
   private
   public :: plan_transport, advance_tracer

   !> Everything about one step that does not depend on the member.
   !> A field is stored as (0:nx+1, 0:ny+1, -1:nz+2): one rim cell, and two planes for the stencil.
   type, public :: transport_type
      integer :: nx, ny, nz, substeps
      type(sweep_type) :: sweeps(3)
      real(wp) :: recirculation = 0  !< share of the edge's own air in what enters through the sides
      real(wp) :: dt      !< of a substep, s
      real(wp) :: source  !< rise of the lowest layer in one substep, per unit of emission
      real(wp), allocatable :: below(:), above(:), pivot(:)  !< the factored vertical diffusion
   end type transport_type

   real(dp), parameter :: longest_substep = 600  !< s; bounds the splitting error in calm air
   real(dp), parameter :: safe_load = 0.98_dp
   integer, parameter :: most_substeps = 100000

contains

   !> Chooses a stable number of substeps for `duration`, and works out their coefficients.
   subroutine plan_transport(spacing, thickness, u, v, kh, kz, duration, plan, status)
      real(dp), intent(in) :: spacing       !< of the square cells, m
      real(dp), intent(in) :: thickness(:)  !< of the layers, m, (nz)
      real(dp), intent(in) :: u(:, :, :)    !< m/s on the west and east faces, (nx + 1, ny, nz)
      real(dp), intent(in) :: v(:, :, :)    !< m/s on the south and north faces, (nx, ny + 1, nz)
      real(dp), intent(in) :: kh            !< m2/s
      real(dp), intent(in) :: kz(:)         !< m2/s between the layers, (nz - 1)
      real(dp), intent(in) :: duration      !< s
      type(transport_type), intent(out) :: plan
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: volume(:), flow(:, :), air(:)
      real(dp) :: needed, dt, mixing(3), load(3)
      integer :: stride(3), d

      plan%nx = size(v, 1)
      plan%ny = size(u, 2)
      plan%nz = size(thickness)
      stride = [1, plan%nx + 2, (plan%nx + 2)*(plan%ny + 2)]
      allocate (volume(stride(3)*(plan%nz + 4)), flow(stride(3)*(plan%nz + 4), 3))
      call air_flows(plan%nx, plan%ny, plan%nz, spacing, thickness, u, v, volume, flow)
      mixing = [kh, kh, 0.0_dp]/spacing**2

      ! Start from the Courant and diffusion limits, and refine until no cell is overloaded.
      needed = duration*max(1/longest_substep, 1.2_dp*max(maxval(abs(u)), maxval(abs(v)))/spacing &
                            + 4*mixing(1))
      if (.not. sum(abs(flow)) + sum(kz) <= huge(dt)) needed = huge(dt)
      do while (needed <= most_substeps)
         plan%substeps = max(1, ceiling(needed))
         dt = duration/plan%substeps
         air = volume
         do d = 1, 3
            call plan_sweep(stride(d), dt, volume, flow(:, d), mixing(d), air, plan%sweeps(d), &
                            load(d))
         end do
         if (all(load <= safe_load)) exit
         needed = plan%substeps*max(1.15_dp, maxval(load, mask=load < 100))
      end do
      if (.not. needed <= most_substeps) then
         call fail(status, bad_input, "the wind or the diffusivity is too strong for this grid: " &
                   //"one step would need over 100,000 substeps. Check their units")
      end if
      if (failed(status)) return
      plan%dt = real(dt, wp)
      plan%source = real(dt/thickness(1), wp)
      call factor_diffusion(thickness, dt*kz, plan)
   end subroutine plan_transport

   !> Air in each cell and its flow per second through each face, both per unit of ground area.
   pure subroutine air_flows(nx, ny, nz, spacing, thickness, u, v, volume, flow)
      integer, intent(in) :: nx, ny, nz
      real(dp), intent(in) :: spacing, thickness(:), u(:, :, :), v(:, :, :)
      real(dp), intent(out) :: volume(0:nx + 1, 0:ny + 1, -1:nz + 2)
      real(dp), intent(out) :: flow(0:nx + 1, 0:ny + 1, -1:nz + 2, 3)

      integer :: k

      volume = 0
      flow = 0
      do k = 1, nz
         volume(1:nx, 1:ny, k) = thickness(k)
         flow(0:nx, 1:ny, k, 1) = u(:, :, k)*(thickness(k)/spacing)
         flow(1:nx, 0:ny, k, 2) = v(:, :, k)*(thickness(k)/spacing)
         flow(1:nx, 1:ny, k, 3) = flow(1:nx, 1:ny, k - 1, 3) &
                                  - (flow(1:nx, 1:ny, k, 1) - flow(0:nx - 1, 1:ny, k, 1)) &
                                  - (flow(1:nx, 1:ny, k, 2) - flow(1:nx, 0:ny - 1, k, 2))
      end do
   end subroutine air_flows

   !> Backward Euler gives a tridiagonal system that is the same in every column.
   pure subroutine factor_diffusion(thickness, kz_dt, plan)
      real(dp), intent(in) :: thickness(:), kz_dt(:)
      type(transport_type), intent(inout) :: plan

      real(dp) :: exchange(0:plan%nz), below(plan%nz), above(0:plan%nz), pivot(plan%nz)
      integer :: k, nz

      nz = plan%nz
      exchange = 0
      exchange(1:nz - 1) = 2*kz_dt/(thickness(:nz - 1) + thickness(2:))
      above(0) = 0
      do k = 1, nz
         pivot(k) = 1/(thickness(k) + exchange(k) + exchange(k - 1)*(1 - above(k - 1)))
         below(k) = exchange(k - 1)*pivot(k)
         above(k) = exchange(k)*pivot(k)
      end do
      plan%below = real(below, wp)
      plan%above = real(above(1:), wp)
      plan%pivot = real(pivot*thickness, wp)
   end subroutine factor_diffusion

   !> Advances all members, one to a thread, so that each stays in cache for all its substeps.
   !> One species is inert. Otherwise they are those of pk_models_chemistry, and react.
   subroutine advance_tracer(plan, limited, light, emission, inflow, states)
      type(transport_type), intent(in) :: plan
      logical, intent(in) :: limited  !< positive for concentrations, or linear for perturbations
      real(dp), intent(in) :: light   !< the photolysis rate of NO2
      real(wp), intent(in) :: emission(:, :, :, :)  !< c times m/s, (nx, ny, species, members)
      real(wp), intent(in) :: inflow(:, :, :, :)    !< beside and above each column, likewise
      real(wp), contiguous, intent(inout) :: states(:, :)  !< (nx, ny, nz, species) leads each

      real(wp), allocatable :: c(:, :), flux(:)
      integer :: cells, count, member, substep, s, d

      cells = plan%nx*plan%ny*plan%nz
      count = size(emission, 3)
      !$omp parallel private(c, flux, substep, s, d) if (size(states, 2) > 1)
      allocate (c(size(plan%sweeps(1)%flow), count), flux(size(plan%sweeps(1)%flow)))
      !$omp do schedule(dynamic)
      do member = 1, size(states, 2)
         do s = 1, count
            call add_rim(plan%nx, plan%ny, plan%nz, states((s - 1)*cells + 1:, member), &
                         inflow(:, :, s, member), c(:, s))
         end do
         do substep = 1, plan%substeps
            do s = 1, count
               if (plan%recirculation > 0) call recirculate(plan, inflow(:, :, s, member), c(:, s))
               do d = 1, 3
                  call sweep(plan%sweeps(d), limited, c(:, s), flux)
               end do
               call emit_and_mix(plan, emission(:, :, s, member), c(:, s))
            end do
            if (count == species) call deposit_and_react(plan, real(light, wp), c)
         end do
         do s = 1, count
            call strip_rim(plan%nx, plan%ny, plan%nz, c(:, s), states((s - 1)*cells + 1:, member))
         end do
      end do
      !$omp end do
      deallocate (c, flux)
      !$omp end parallel
   end subroutine advance_tracer

   pure subroutine deposit_and_react(plan, light, c)
      type(transport_type), intent(in) :: plan
      real(wp), intent(in) :: light
      real(wp), intent(inout) :: c(0:plan%nx + 1, 0:plan%ny + 1, -1:plan%nz + 2, species)

      integer :: nx, j, k, s

      nx = plan%nx
      do s = 1, species
         c(1:nx, 1:plan%ny, 1, s) = c(1:nx, 1:plan%ny, 1, s) &
                                    *real(exp(-deposition(s)*plan%source), wp)
      end do
      do k = 1, plan%nz
         do j = 1, plan%ny
            call react(nx, plan%dt, light, c(1:nx, j, k, o3), c(1:nx, j, k, no2), &
                       c(1:nx, j, k, no), c(1:nx, j, k, voc))
         end do
      end do
   end subroutine deposit_and_react

   pure subroutine add_rim(nx, ny, nz, field, inflow, c)
      integer, intent(in) :: nx, ny, nz
      real(wp), intent(in) :: field(nx, ny, nz), inflow(:, :)
      real(wp), intent(out) :: c(0:nx + 1, 0:ny + 1, -1:nz + 2)

      integer :: k

      c(1:nx, 1:ny, -1) = inflow
      c(0, 1:ny, -1) = inflow(1, :)
      c(nx + 1, 1:ny, -1) = inflow(nx, :)
      c(:, 0, -1) = c(:, 1, -1)
      c(:, ny + 1, -1) = c(:, ny, -1)
      do k = 0, nz + 2
         c(:, :, k) = c(:, :, -1)
      end do
      c(1:nx, 1:ny, 1:nz) = field
   end subroutine add_rim

   !> The air upwind has had much the same day as the air at the edge.
   pure subroutine recirculate(plan, inflow, c)
      type(transport_type), intent(in) :: plan
      real(wp), intent(in) :: inflow(:, :)
      real(wp), intent(inout) :: c(0:plan%nx + 1, 0:plan%ny + 1, -1:plan%nz + 2)

      integer :: k

      associate (nx => plan%nx, ny => plan%ny, share => plan%recirculation)
         do k = 1, plan%nz
            c(0, 1:ny, k) = share*c(1, 1:ny, k) + (1 - share)*inflow(1, :)
            c(nx + 1, 1:ny, k) = share*c(nx, 1:ny, k) + (1 - share)*inflow(nx, :)
            c(1:nx, 0, k) = share*c(1:nx, 1, k) + (1 - share)*inflow(:, 1)
            c(1:nx, ny + 1, k) = share*c(1:nx, ny, k) + (1 - share)*inflow(:, ny)
         end do
      end associate
   end subroutine recirculate

   pure subroutine strip_rim(nx, ny, nz, c, field)
      integer, intent(in) :: nx, ny, nz
      real(wp), intent(in) :: c(0:nx + 1, 0:ny + 1, -1:nz + 2)
      real(wp), intent(out) :: field(nx, ny, nz)

      field = c(1:nx, 1:ny, 1:nz)
   end subroutine strip_rim

   !> Whole planes go through the solver. That leaves a rim of plain inflow as it is.
   pure subroutine emit_and_mix(plan, emission, c)
      type(transport_type), intent(in) :: plan
      real(wp), intent(in) :: emission(:, :)
      real(wp), intent(inout) :: c((plan%nx + 2)*(plan%ny + 2), -1:plan%nz + 2)

      integer :: j, k, row

      do j = 1, plan%ny
         row = j*(plan%nx + 2) + 1
         c(row + 1:row + plan%nx, 1) = c(row + 1:row + plan%nx, 1) + plan%source*emission(:, j)
      end do
      do k = 1, plan%nz
         c(:, k) = plan%pivot(k)*c(:, k) + plan%below(k)*c(:, k - 1)
      end do
      do k = plan%nz - 1, 1, -1
         c(:, k) = c(:, k) + plan%above(k)*c(:, k + 1)
      end do
   end subroutine emit_and_mix

end module pk_models_transport
