!> The adjoint of the inert transport with no limiter: each of its steps transposed, last first.
module pk_models_transport_adjoint
   use pk_linalg_kinds, only: wp
   use pk_models_advection, only: sweep_type
   use pk_models_transport, only: transport_type
   implicit none
   private
   public :: pull_back_tracer

contains

   !> `states` hold a gradient with respect to the fields after the step, and then to those before.
   subroutine pull_back_tracer(plan, emission, inflow, states)
      type(transport_type), intent(in) :: plan
      real(wp), intent(out) :: emission(:, :, :), inflow(:, :, :)  !< gradients, (nx, ny, members)
      real(wp), contiguous, intent(inout) :: states(:, :)

      integer :: member

      !$omp parallel do schedule(dynamic) if (size(states, 2) > 1)
      do member = 1, size(states, 2)
         call pull_back(plan, plan%nx, plan%ny, plan%nz, emission(:, :, member), &
                        inflow(:, :, member), states(:, member))
      end do
   end subroutine pull_back_tracer

   pure subroutine pull_back(plan, nx, ny, nz, emission, inflow, field)
      type(transport_type), intent(in) :: plan
      integer, intent(in) :: nx, ny, nz
      real(wp), intent(out) :: emission(:, :), inflow(:, :)
      real(wp), intent(inout) :: field(nx, ny, nz)

      real(wp), allocatable :: r(:, :, :), plane(:, :)
      real(wp) :: share
      integer :: substep, k, d

      share = plan%recirculation
      allocate (r(0:nx + 1, 0:ny + 1, -1:nz + 2), plane(0:nx + 1, 0:ny + 1), source=0.0_wp)
      r(1:nx, 1:ny, 1:nz) = field
      emission = 0
      do substep = 1, plan%substeps
         do k = 1, nz - 1
            r(:, :, k + 1) = r(:, :, k + 1) + plan%above(k)*r(:, :, k)
         end do
         do k = nz, 1, -1
            r(:, :, k - 1) = r(:, :, k - 1) + plan%below(k)*r(:, :, k)
            r(:, :, k) = plan%pivot(k)*r(:, :, k)
         end do
         emission = emission + plan%source*r(1:nx, 1:ny, 1)
         do d = 3, 1, -1
            call sweep_back(plan%sweeps(d), size(r), r)
         end do
         do k = 1, merge(nz, 0, share > 0)
            call recirculate_back(share, r(0, 1:ny, k), r(1, 1:ny, k), plane(1, 1:ny))
            call recirculate_back(share, r(nx + 1, 1:ny, k), r(nx, 1:ny, k), plane(nx, 1:ny))
            call recirculate_back(share, r(1:nx, 0, k), r(1:nx, 1, k), plane(1:nx, 1))
            call recirculate_back(share, r(1:nx, ny + 1, k), r(1:nx, ny, k), plane(1:nx, ny))
         end do
      end do

      field = r(1:nx, 1:ny, 1:nz)
      r(1:nx, 1:ny, 1:nz) = 0
      plane(:, :) = plane + sum(r, dim=3)
      plane(:, 1) = plane(:, 1) + plane(:, 0)
      plane(:, ny) = plane(:, ny) + plane(:, ny + 1)
      plane(1, :) = plane(1, :) + plane(0, :)
      plane(nx, :) = plane(nx, :) + plane(nx + 1, :)
      inflow = plane(1:nx, 1:ny)
   end subroutine pull_back

   elemental subroutine recirculate_back(recirculation, rim, edge, inflow)
      real(wp), intent(in) :: recirculation
      real(wp), intent(inout) :: rim, edge, inflow

      edge = edge + recirculation*rim
      inflow = inflow + (1 - recirculation)*rim
      rim = 0
   end subroutine recirculate_back

   pure subroutine sweep_back(plan, cells, r)
      type(sweep_type), intent(in) :: plan
      integer, intent(in) :: cells
      real(wp), intent(inout) :: r(cells)

      real(wp), allocatable :: flux(:)
      integer :: i, s, upwind

      s = plan%stride
      allocate (flux(plan%first - s:plan%last))
      do i = plan%first - s, plan%last
         flux(i) = plan%dilute(i + s)*r(i + s) - plan%dilute(i)*r(i)
      end do
      r = plan%retain*r
      do i = plan%first - s, plan%last
         upwind = merge(i, i + s, plan%flow(i) > 0)
         r(upwind) = r(upwind) + plan%flow(i)*flux(i)
         r(upwind + s) = r(upwind + s) + plan%slope(i)/2*flux(i)
         r(upwind - s) = r(upwind - s) - plan%slope(i)/2*flux(i)
         r(i) = r(i) + plan%exchange(i)*flux(i)
         r(i + s) = r(i + s) - plan%exchange(i)*flux(i)
      end do
   end subroutine sweep_back

end module pk_models_transport_adjoint
