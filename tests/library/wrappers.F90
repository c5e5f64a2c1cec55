! Calls each wrapper of `parallel` on the matrices in input.bin. Each rank writes its own results.
program wrappers
   use ekf
   implicit none
   real(pre), allocatable :: a(:, :), b(:, :), c(:, :), square(:, :), work(:, :), u(:, :), vt(:, :)
   real(pre), allocatable :: sv(:), states(:, :)
   real(pre), pointer :: own(:, :)
   real(pre) :: none(1, 1), three(6, 3), two(2, 3), scratch(1)
   real(pre), external :: NORM
   integer, allocatable :: ipiv(:)
   integer :: m, n, k, desc(9), rows, columns
   character(len=20) :: name

   call parallel_init()
   open (1, file="input.bin", access="stream", action="read")
   read (1) m, n, k
   allocate (a(m, n), b(n, k), c(m, k), square(n, n), states(6, 3), ipiv(m), sv(min(m, n)))
   read (1) a, b, c, square, states
   write (name, "(a, i0)") "output", rank
   open (2, file=name, access="stream", status="replace")

   work = c
   call parallel_gemm("N", "n", m, n, a, n, k, b, m, k, work, 2.0_pre, -0.5_pre)
   write (2) work
   work = huge(c)*c  ! With beta = 0 it may hold anything.
   call parallel_gemm("T", "T", n, m, transpose(a), k, n, transpose(b), m, k, work, 1.0_pre, 0.0_pre)
   write (2) work
   work = a
   call parallel_getrf(m, n, work, ipiv)
   write (2) work, real(ipiv, pre)
   work = b
   call parallel_gesv(n, square, k, work)
   write (2) square, work

   allocate (u(m, m), vt(n, n))
   call parallel_gesvd("A", "A", m, n, a, m, m, u, n, n, vt, size(sv), sv)
   write (2) u, sv, vt
   call parallel_gesvd("V", "N", m, n, a, m, size(sv), u, 1, 1, none, size(sv), sv)
   write (2) u(:, :size(sv))
   call parallel_svdcut(m, n, k, a, c)
   write (2) c

   call parallel_pregrid()
   block_size = 2
   call parallel_predistribute(m, n, a, desc, rows, columns, own)
   own = 3*own
   work = 0*a
   call parallel_postdistribute(m, n, work, own)
   write (2) work, real([nprow, npcol, myrow, mycol, rows, columns], pre)
#ifdef WITH_SCALAPACK
   write (2) NORM("F", m, n, own, 1, 1, desc, scratch)
#else
   write (2) norm2(own)
#endif
   deallocate (own)
   call parallel_postgrid()

   about = 0
   call parallel_operator(3, states, three, "tangmodelN")
   write (2) three
   call parallel_operator(3, transpose(states), three, "tangmodelT")
   write (2) three
   call parallel_operator(3, states, three, "modelN")
   write (2) three
   call parallel_operator(3, states, two, "obsopN")
   write (2) two
   call parallel_operator(3, 2*states, two, "tangobsopN")
   write (2) two
   call parallel_operator(3, 3*transpose(states), two, "tangobsopT")
   write (2) two
   call parallel_finalize()
end program wrappers
