!> A stand-in for a chemistry model: it carries O3 and NO2 downwind for three hours.
!>
!> Like a real one, it reads a namelist and a dated NetCDF restart, writes the next restart, and
!> stops if the restart is of another time or has a negative concentration.
program model
   use, intrinsic :: iso_fortran_env, only: real32
   use netcdf, only: nf90_close, nf90_get_var, nf90_inq_varid, nf90_noerr, nf90_open, &
                     nf90_put_var, nf90_strerror, nf90_write
   implicit none

   integer, parameter :: nx = 30, ny = 24, nz = 4
   character(len=19) :: start_date, end_date, stamp
   real(real32) :: o3(nx, ny, nz), no2(nx, ny, nz)
   integer :: unit, file, substep
   namelist /time_control/ start_date, end_date

   open (newunit=unit, file="namelist.input", status="old", action="read")
   read (unit, time_control)
   close (unit)

   ! The next restart starts as a copy of this one.
   call execute_command_line("cp "//restart(start_date)//" "//restart(end_date))
   call check(nf90_open(restart(end_date), nf90_write, file))
   call check(nf90_get_var(file, variable("Times"), stamp))
   call check(nf90_get_var(file, variable("o3"), o3))
   call check(nf90_get_var(file, variable("no2"), no2))
   if (stamp /= start_date) error stop "the restart is of another time than the namelist"
   if (any(o3 < 0) .or. any(no2 < 0)) error stop "a concentration is negative"

   do substep = 1, 6
      o3 = carried(o3) + 0.02_real32*no2
      no2 = 0.98_real32*carried(no2)
   end do

   call check(nf90_put_var(file, variable("Times"), end_date))
   call check(nf90_put_var(file, variable("o3"), o3))
   call check(nf90_put_var(file, variable("no2"), no2))
   call check(nf90_close(file))

contains

   !> Upwind differences, in a wind from the west-southwest. What leaves comes in again.
   pure function carried(c) result(moved)
      real(real32), intent(in) :: c(:, :, :)
      real(real32) :: moved(size(c, 1), size(c, 2), size(c, 3))

      moved = 0.6_real32*c + 0.3_real32*cshift(c, -1, 1) + 0.1_real32*cshift(c, -1, 2)
   end function carried

   pure function restart(date) result(name)
      character(len=*), intent(in) :: date
      character(len=24) :: name

      name = "restart_"//date(:13)//".nc"
   end function restart

   integer function variable(name) result(id)
      character(len=*), intent(in) :: name

      call check(nf90_inq_varid(file, name, id))
   end function variable

   subroutine check(status)
      integer, intent(in) :: status

      if (status == nf90_noerr) return
      print *, trim(nf90_strerror(status))
      error stop
   end subroutine check

end program model
