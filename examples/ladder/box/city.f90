!> The transport model as a program of its own. It reads a namelist and a restart file, advances
!> one hour, and writes the restart file again.
program city
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: failed, status_type
   use pk_models_mixing, only: vertical_diffusivity
   use pk_models_transport, only: advance_tracer, plan_transport, transport_type
   implicit none

   integer, parameter :: nx = 7, ny = 6, nz = 3
   real(dp), parameter :: spacing = 4000, thickness(nz) = [50, 200, 750], tops(nz - 1) = [50, 250]
   real(dp) :: hour, east, north, source, inflow
   real(dp) :: co(nx*ny*nz, 1), emission(nx, ny, 1, 1), outside(nx, ny, 1, 1)
   real(dp) :: u(nx + 1, ny, nz), v(nx, ny + 1, nz), kz(nz - 1)
   integer :: unit, i, j, extents(3)
   type(transport_type) :: plan
   type(status_type) :: status
   namelist /run/ hour, east, north, source, inflow

   open (newunit=unit, file="city.nml", action="read")
   read (unit, nml=run)
   close (unit)
   open (newunit=unit, file="restart.unf", form="unformatted", action="readwrite")
   read (unit) extents
   read (unit) co
   if (any(extents /= [nx, ny, nz])) error stop "restart.unf is for another grid"

   u = east
   v = north
   outside = inflow
   emission = reshape([((source*exp(-((i - 3)**2 + (j - 3)**2)/6.0_dp), i=1, nx), j=1, ny)], &
                      shape(emission))
   kz = vertical_diffusivity(tops, hour, hypot(east, north), 100.0_dp, 1000.0_dp)
   call plan_transport(spacing, thickness, u, v, 500.0_dp, kz, 3600.0_dp, plan, status)
   if (failed(status)) error stop "the wind is too strong"
   call advance_tracer(plan, .true., 0.0_dp, emission, outside, co)

   rewind (unit)
   write (unit) extents
   write (unit) co
   close (unit)
end program city
