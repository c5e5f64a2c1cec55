! Included by parallel.f90 and by mpi/parallel.f90, after their own modules.

!> The wrappers of Algorithm 900 around ScaLAPACK. Every rank passes whole matrices, and gets whole
!> results. A failure stops the program with its message.
module pk_classic_wrappers
   use pk_api_arguments, only: require
   use pk_api_ending, only: stop_if_failed
   use pk_api_matrices, only: decompose, gather_blocks, layout_type, leading_root, lu_solve, &
                              matrix_product, scatter_blocks
   use pk_classic_communicator, only: comm, has_mpi
   use pk_linalg_status, only: status_type
   use pk_parallel_matrices, only: close_grid, open_grid
   use precision, only: pre
   implicit none
   private
   public :: parallel_pregrid, parallel_postgrid, parallel_predistribute, parallel_postdistribute
   public :: parallel_gemm, parallel_getrf, parallel_gesv, parallel_gesvd, parallel_svdcut
   public :: parallel_operator

   !> A program may set another block size before it distributes a matrix.
   integer, public :: block_size = 32
   integer, public :: nprow = 1, npcol = 1, myrow = 0, mycol = 0, context = -1
   logical :: is_grid_open = .false.

   ! Its body is in hooks.f90, after the user's modules. Those can then use `parallel` themselves.
   interface
      !> Hands each column to a free rank, for the `option` `modelN`, `tangmodelN`, `obsopN` or
      !> `tangobsopN`. `tangmodelT` and `tangobsopT` take the rows. The results are columns.
      subroutine parallel_operator(l, matrixin, matrixout, option)
         import :: pre
         implicit none
         integer, intent(in) :: l
         real(pre), intent(in) :: matrixin(:, :)
         real(pre), intent(inout) :: matrixout(:, :)
         character(len=*), intent(in) :: option
      end subroutine parallel_operator
   end interface

contains

   subroutine check(routine, outcome)
      character(len=*), intent(in) :: routine
      type(status_type), intent(in) :: outcome

      call stop_if_failed(routine, outcome%code, outcome%message)
   end subroutine check

   !> Begins each wrapper.
   subroutine check_start(routine, sizes)
      character(len=*), intent(in) :: routine
      integer, intent(in) :: sizes(:)

      type(status_type) :: outcome

      call require(allocated(comm) .or. .not. has_mpi, "call parallel_init first", outcome)
      call require(all(sizes >= 0), "a size is negative", outcome)
      call require(block_size > 0, "block_size must be at least 1", outcome)
      call check(routine, outcome)
   end subroutine check_start

   !> Opens the squarest BLACS grid of all ranks for your own ScaLAPACK calls, unless it is open. It
   !> sets `context`, `nprow`, `npcol`, `myrow` and `mycol`.
   subroutine parallel_pregrid()
      integer :: extent(2), place(2)

      call check_start("parallel_pregrid", [0])
      if (is_grid_open) return
      call open_grid(extent, place, context, comm)
      is_grid_open = .true.
      nprow = extent(1)
      npcol = extent(2)
      myrow = place(1)
      mycol = place(2)
   end subroutine parallel_pregrid

   !> Closes that grid.
   subroutine parallel_postgrid()
      if (is_grid_open) call close_grid(context)
      is_grid_open = .false.
      context = -1
   end subroutine parallel_postgrid

   type(layout_type) function layout()
      layout = layout_type([nprow, npcol], [myrow, mycol], block_size)
   end function layout

   !> Allocates the pointer `a_local` with this rank's blocks of `a`, and gives their descriptor.
   !> The program frees it. The blocks have the size `block_size`, which is 32 unless you set it.
   subroutine parallel_predistribute(m, n, a, desc, m_local, n_local, a_local)
      integer, intent(in) :: m, n
      real(pre), intent(in) :: a(m, n)
      integer, intent(out) :: desc(9), m_local, n_local
      real(pre), pointer, intent(out) :: a_local(:, :)

      call check_start("parallel_predistribute", [m, n])
      call parallel_pregrid()
      call scatter_blocks(layout(), a, a_local)
      m_local = size(a_local, 1)
      n_local = size(a_local, 2)
      desc = [1, context, m, n, block_size, block_size, 0, 0, max(1, m_local)]
   end subroutine parallel_predistribute

   !> Gathers the blocks into `a`.
   subroutine parallel_postdistribute(m, n, a, a_local)
      integer, intent(in) :: m, n
      real(pre), intent(inout) :: a(m, n)
      real(pre), intent(in) :: a_local(:, :)

      type(status_type) :: outcome

      call check_start("parallel_postdistribute", [m, n])
      call gather_blocks(layout(), a_local, a, outcome, comm)
      call check("parallel_postdistribute", outcome)
   end subroutine parallel_postdistribute

   !> Computes `c = alpha op(a) op(b) + beta c`. The sizes are those of the arrays as stored.
   subroutine parallel_gemm(transa, transb, ma, na, a, mb, nb, b, mc, nc, c, alpha, beta)
      character(len=1), intent(in) :: transa, transb
      integer, intent(in) :: ma, na, mb, nb, mc, nc
      real(pre), intent(in) :: a(ma, na), b(mb, nb), alpha, beta
      real(pre), intent(inout) :: c(mc, nc)

      type(status_type) :: outcome

      call check_start("parallel_gemm", [ma, na, mb, nb, mc, nc])
      call matrix_product(transa, transb, alpha, a, b, beta, c, outcome, comm)
      call check("parallel_gemm", outcome)
   end subroutine parallel_gemm

   !> Gives LAPACK's LU factors and pivots. A singular matrix has a zero on the diagonal.
   subroutine parallel_getrf(m, n, a, ipiv)
      integer, intent(in) :: m, n
      real(pre), intent(inout) :: a(m, n)
      integer, intent(out) :: ipiv(m)

      type(status_type) :: outcome
      real(pre) :: no_columns(m, 0)

      call check_start("parallel_getrf", [m, n])
      call lu_solve(a, ipiv, no_columns, outcome, comm)
      call check("parallel_getrf", outcome)
   end subroutine parallel_getrf

   !> Solves a linear system. `b` gets the solution, and `a` its LU factors.
   subroutine parallel_gesv(n, a, nrhs, b)
      integer, intent(in) :: n, nrhs
      real(pre), intent(inout) :: a(n, n), b(n, nrhs)

      type(status_type) :: outcome
      integer :: pivots(n)

      call check_start("parallel_gesv", [n, nrhs])
      call lu_solve(a, pivots, b, outcome, comm)
      call check("parallel_gesv", outcome)
   end subroutine parallel_gesv

   !> Gives the SVD `a = u diag(sv) vt`, and leaves `a` as it is. With the job `A` or `V` there are
   !> as many vectors as `u` or `vt` holds, and with `N` none.
   subroutine parallel_gesvd(jobu, jobvt, m, n, a, mu, nu, u, mvt, nvt, vt, msv, sv)
      character(len=1), intent(in) :: jobu, jobvt
      integer, intent(in) :: m, n, mu, nu, mvt, nvt, msv
      real(pre), intent(in) :: a(m, n)
      real(pre), target, intent(inout) :: u(mu, nu), vt(mvt, nvt)
      real(pre), intent(out) :: sv(msv)

      type(status_type) :: outcome
      real(pre), pointer :: wanted_u(:, :), wanted_vt(:, :)

      call check_start("parallel_gesvd", [m, n, mu, nu, mvt, nvt, msv])
      call require(verify(jobu//jobvt, "AaVvSsNn") == 0, "jobu and jobvt must be A, V or N", &
                   outcome)
      nullify (wanted_u, wanted_vt)
      if (scan(jobu, "Nn") == 0) wanted_u => u
      if (scan(jobvt, "Nn") == 0) wanted_vt => vt
      call decompose(a, sv, outcome, wanted_u, wanted_vt, comm)
      call check("parallel_gesvd", outcome)
   end subroutine parallel_gesvd

   !> Gives the leading left singular vectors of `matrixin`, each times its singular value.
   subroutine parallel_svdcut(rows, colsin, colsout, matrixin, matrixout)
      integer, intent(in) :: rows, colsin, colsout
      real(pre), intent(in) :: matrixin(rows, colsin)
      real(pre), intent(inout) :: matrixout(rows, colsout)

      type(status_type) :: outcome

      call check_start("parallel_svdcut", [rows, colsin, colsout])
      call leading_root(matrixin, matrixout, outcome, comm)
      call check("parallel_svdcut", outcome)
   end subroutine parallel_svdcut

end module pk_classic_wrappers

!> What the filters' modules pass on of `parallel`.
module pk_classic_parallel
   ! allow(use-all)
   use pk_classic_mpi
   use pk_classic_ranks, only: ierror, nproc, parallel_finalize, parallel_init, parallel_ranksize, &
                               rank
   ! allow(use-all)
   use pk_classic_wrappers
   ! allow(use-all)
   use precision
   implicit none
   public
end module pk_classic_parallel
