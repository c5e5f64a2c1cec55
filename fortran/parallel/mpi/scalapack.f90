!> Every BLACS, PBLAS and ScaLAPACK routine that the filters call, and the block-cyclic layout.
module pk_parallel_mpi_scalapack
   use pk_linalg_kinds, only: dp
   use pk_parallel_mpi_messages, only: message_team
   use pk_parallel_team, only: held_indices, summed
   implicit none
   private
   public :: pdsyrk, pdtran, pdtrsm, pdpotrf, pdgeqrf, pdormqr, plan_grid

   !> The ranks as a grid, row by row. Blocks of a matrix are dealt over it in turn.
   type, public :: grid_type
      type(message_team) :: team
      integer :: extent(2), place(2), block
      integer :: context = -1  !< of BLACS, between `start` and `finish`
   contains
      procedure :: held, descriptor, assembled, start, finish
   end type grid_type

   interface
      subroutine blacs_gridinit(context, order, rows, columns)
         implicit none
         integer, intent(inout) :: context  !< a communicator on entry
         character(len=1), intent(in) :: order
         integer, intent(in) :: rows, columns
      end subroutine blacs_gridinit

      subroutine blacs_gridexit(context)
         implicit none
         integer, intent(in) :: context
      end subroutine blacs_gridexit

      subroutine pdsyrk(uplo, trans, n, k, alpha, a, ia, ja, desca, beta, c, ic, jc, descc)
         import :: dp
         implicit none
         character(len=1), intent(in) :: uplo, trans
         integer, intent(in) :: n, k, ia, ja, desca(9), ic, jc, descc(9)
         real(dp), intent(in) :: alpha, beta, a(*)
         real(dp), intent(inout) :: c(*)
      end subroutine pdsyrk

      subroutine pdtran(m, n, alpha, a, ia, ja, desca, beta, c, ic, jc, descc)
         import :: dp
         implicit none
         integer, intent(in) :: m, n, ia, ja, desca(9), ic, jc, descc(9)
         real(dp), intent(in) :: alpha, beta
         real(dp), intent(inout) :: a(*), c(*)  !< may be other parts of one matrix
      end subroutine pdtran

      subroutine pdtrsm(side, uplo, transa, diag, m, n, alpha, a, ia, ja, desca, b, ib, jb, descb)
         import :: dp
         implicit none
         character(len=1), intent(in) :: side, uplo, transa, diag
         integer, intent(in) :: m, n, ia, ja, desca(9), ib, jb, descb(9)
         real(dp), intent(in) :: alpha, a(*)
         real(dp), intent(inout) :: b(*)
      end subroutine pdtrsm

      subroutine pdpotrf(uplo, n, a, ia, ja, desca, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: uplo
         integer, intent(in) :: n, ia, ja, desca(9)
         real(dp), intent(inout) :: a(*)
         integer, intent(out) :: info
      end subroutine pdpotrf

      subroutine pdgeqrf(m, n, a, ia, ja, desca, tau, work, lwork, info)
         import :: dp
         implicit none
         integer, intent(in) :: m, n, ia, ja, desca(9), lwork
         real(dp), intent(inout) :: a(*)
         real(dp), intent(out) :: tau(*), work(*)
         integer, intent(out) :: info
      end subroutine pdgeqrf

      subroutine pdormqr(side, trans, m, n, k, a, ia, ja, desca, tau, c, ic, jc, descc, work, &
                         lwork, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: side, trans
         integer, intent(in) :: m, n, k, ia, ja, desca(9), ic, jc, descc(9), lwork
         real(dp), intent(in) :: tau(*)
         real(dp), intent(inout) :: a(*), c(*)
         real(dp), intent(out) :: work(*)
         integer, intent(out) :: info
      end subroutine pdormqr
   end interface

contains

   !> The squarest grid for a matrix of n rows or, for a `tall` one, a single column of ranks.
   type(grid_type) function plan_grid(team, n, tall) result(grid)
      type(message_team), intent(in) :: team
      integer, intent(in) :: n
      logical, intent(in) :: tall

      integer :: across

      across = merge(1, int(sqrt(real(team%size, dp))), tall)
      do while (mod(team%size, across) /= 0)
         across = across - 1
      end do
      grid%team = team
      grid%extent = [team%size/across, across]
      grid%place = [team%rank/across, mod(team%rank, across)]
      grid%block = max(1, min(64, n/(2*grid%extent(1))))
   end function plan_grid

   !> Which of n rows (axis 1) or columns (axis 2) this rank holds.
   pure function held(self, axis, n) result(indices)
      class(grid_type), intent(in) :: self
      integer, intent(in) :: axis, n
      integer, allocatable :: indices(:)

      indices = held_indices(n, self%block, self%extent(axis), self%place(axis))
   end function held

   pure function descriptor(self, m, n)
      class(grid_type), intent(in) :: self
      integer, intent(in) :: m, n
      integer :: descriptor(9)

      descriptor = [1, self%context, m, n, self%block, self%block, 0, 0, &
                    max(1, size(self%held(1, m)))]
   end function descriptor

   !> The whole m x n matrix, from every rank's blocks.
   function assembled(self, m, n, own) result(matrix)
      class(grid_type), intent(in) :: self
      integer, intent(in) :: m, n
      real(dp), intent(in) :: own(:, :)
      real(dp), allocatable :: matrix(:, :)

      allocate (matrix(m, n), source=0.0_dp)
      matrix(self%held(1, m), self%held(2, n)) = own
      call self%team%combine(summed, size(matrix), matrix)
   end function assembled

   subroutine start(self)
      class(grid_type), intent(inout) :: self

      self%context = self%team%comm
      call blacs_gridinit(self%context, "R", self%extent(1), self%extent(2))
   end subroutine start

   !> Never `blacs_exit`, which would end the user's grids and MPI with them.
   subroutine finish(self)
      class(grid_type), intent(in) :: self

      call blacs_gridexit(self%context)
   end subroutine finish

end module pk_parallel_mpi_scalapack
