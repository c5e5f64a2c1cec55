!> Between grid indices and the position in the state vector: column-major, from 1.
module tools
   use precision, only: high, low, pch, pin, plo, pre
   implicit none
   private
   public :: high, low, pch, pin, plo, pre
   public :: tools_ij2s, tools_s2ij, tools_ijk2s, tools_s2ijk

contains

   !> Gives the position `s` in the state of cell `(i, j)`.
   pure subroutine tools_ij2s(nx, i, j, s)
      integer, intent(in) :: nx, i, j
      integer, intent(out) :: s

      s = i + nx*(j - 1)
   end subroutine tools_ij2s

   !> Gives the cell `(i, j)` of position `s`.
   pure subroutine tools_s2ij(nx, s, i, j)
      integer, intent(in) :: nx, s
      integer, intent(out) :: i, j

      i = mod(s - 1, nx) + 1
      j = (s - 1)/nx + 1
   end subroutine tools_s2ij

   !> Gives the position `s` in the state of cell `(i, j, k)`.
   pure subroutine tools_ijk2s(nx, ny, i, j, k, s)
      integer, intent(in) :: nx, ny, i, j, k
      integer, intent(out) :: s

      s = i + nx*(j - 1 + ny*(k - 1))
   end subroutine tools_ijk2s

   !> Gives the cell `(i, j, k)` of position `s`.
   pure subroutine tools_s2ijk(nx, ny, s, i, j, k)
      integer, intent(in) :: nx, ny, s
      integer, intent(out) :: i, j, k

      integer :: row

      call tools_s2ij(nx, s, i, row)
      call tools_s2ij(ny, row, j, k)
   end subroutine tools_s2ijk

end module tools
