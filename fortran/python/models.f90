!> The built-in models as Python calls them. The signatures are in signatures.py.
module pk_python_models
   use, intrinsic :: iso_c_binding, only: c_int
   use pk_filters_penkf, only: filter_gauges, rain_type
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_status, only: failed, status_type
   use pk_models_chemistry, only: photolysis_rate
   use pk_models_linear_transport, only: advance_linear
   use pk_models_lorenz, only: advance_lorenz, lorenz_type
   use pk_models_mixing, only: vertical_diffusivity
   use pk_models_runoff, only: advance_runoff, constants, drivers, stores
   use pk_models_transport, only: advance_tracer, plan_transport, transport_type
   use pk_models_transport_adjoint, only: pull_back_tracer
   use pk_python_bridge, only: publish, report_type
   implicit none
   private
   public :: py_transport, py_transport_adjoint, py_diffusivity, py_lorenz, py_runoff, py_penkf

contains

   subroutine py_transport(report, members, emission, inflow, spacing, thickness, u, v, kh, kz, &
                           duration, sun, recirculation, limited, n, m, nx, ny, nz, k) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: limited, n, m, nx, ny, nz, k
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: emission(nx, ny, k, m), inflow(nx, ny, k, m)
      real(dp), intent(in) :: spacing, thickness(nz), u(nx + 1, ny, nz), v(nx, ny + 1, nz)
      real(dp), intent(in) :: kh, kz(nz), duration, sun, recirculation

      type(status_type) :: status
      type(transport_type) :: plan

      call plan_transport(spacing, thickness, u, v, kh, kz(:nz - 1), duration, plan, status)
      if (.not. failed(status)) then
         plan%recirculation = real(recirculation, wp)
         if (limited == 0 .and. k == 1) then
            call advance_linear(plan, emission(:, :, 1, :), inflow(:, :, 1, :), members)
         else
            call advance_tracer(plan, limited /= 0, photolysis_rate(sun), emission, inflow, members)
         end if
         report%count = plan%substeps
      end if
      call publish(status, report)
   end subroutine py_transport

   subroutine py_transport_adjoint(report, members, pulls, spacing, thickness, u, v, kh, kz, &
                                   duration, recirculation, n, m, nx, ny, nz) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: n, m, nx, ny, nz
      real(wp), intent(inout) :: members(n, m), pulls(nx, ny, m, 2)  !< emission, then inflow
      real(dp), intent(in) :: spacing, thickness(nz), u(nx + 1, ny, nz), v(nx, ny + 1, nz)
      real(dp), intent(in) :: kh, kz(nz), duration, recirculation

      type(status_type) :: status
      type(transport_type) :: plan

      call plan_transport(spacing, thickness, u, v, kh, kz(:nz - 1), duration, plan, status)
      plan%recirculation = real(recirculation, wp)
      if (.not. failed(status)) then
         call pull_back_tracer(plan, pulls(:, :, :, 1), pulls(:, :, :, 2), members)
      end if
      call publish(status, report)
   end subroutine py_transport_adjoint

   subroutine py_diffusivity(z, hour, wind_speed, night_height, day_height, kz, n) bind(c)
      integer(c_int), intent(in) :: n
      real(dp), intent(in) :: z(n), hour, wind_speed, night_height, day_height
      real(dp), intent(out) :: kz(n)

      kz = vertical_diffusivity(z, hour, wind_speed, night_height, day_height)
   end subroutine py_diffusivity

   !> `about` has a state for each member for a tangent or an adjoint, and is empty otherwise.
   subroutine py_lorenz(members, about, system, derivative, substeps, dt, parameters, n, m, q) &
      bind(c)
      integer(c_int), intent(in) :: system, derivative, substeps, n, m, q
      real(wp), intent(inout) :: members(n, m)
      real(wp), intent(in) :: about(n, q)
      real(dp), intent(in) :: dt, parameters(4)

      call advance_lorenz(lorenz_type(system, substeps, dt, parameters), derivative, about, members)
   end subroutine py_lorenz

   subroutine py_runoff(basin, network, inputs, n, m) bind(c)
      integer(c_int), intent(in) :: n, m, network(n, 2)
      real(wp), intent(inout) :: basin(n, stores, m)
      real(dp), intent(in) :: inputs(n, constants + drivers + 1, m)

      call advance_runoff(network(:, 1), network(:, 2), inputs(:, :constants, :), &
                          inputs(:, constants + 1:, :), basin)
   end subroutine py_runoff

   subroutine py_penkf(report, rain, mixing, ar1, wetness, gauge_error, count, seed, &
                       estimates, n, p, k) bind(c)
      type(report_type), intent(inout) :: report
      integer(c_int), intent(in) :: count, n, p, k
      real(dp), intent(in) :: rain(n, p, 3), mixing(k, k, 2), ar1, wetness, gauge_error
      integer(i8), intent(in) :: seed
      real(dp), intent(inout) :: estimates(n, p, 4)

      type(status_type) :: status

      call filter_gauges(rain_type(count, seed, ar1, wetness, gauge_error, mixing), &
                         rain(:, :, 1), rain(:, :, 2), rain(:, :, 3), estimates, status)
      call publish(status, report)
   end subroutine py_penkf

end module pk_python_models
