!> Every BLAS and LAPACK routine that the filters call, and the hold on their threads.
module pk_linalg_blas
   use, intrinsic :: iso_c_binding, only: c_bool
   use pk_linalg_kinds, only: dp
   implicit none
   private
   public :: dgemm, dsyrk, dtrsm, dgeqrf, dorgqr, dgesdd, dgejsv, dpotrf, dpstrf
   public :: hold_blas, release_blas, blas_is_serial

   interface
      !> If `wanted`, keep BLAS on one thread until the matching release. Holds may nest.
      subroutine hold_blas(wanted) bind(c, name="pk_hold_blas")
         import :: c_bool
         implicit none
         logical(c_bool), value, intent(in) :: wanted
      end subroutine hold_blas

      subroutine release_blas(wanted) bind(c, name="pk_release_blas")
         import :: c_bool
         implicit none
         logical(c_bool), value, intent(in) :: wanted
      end subroutine release_blas

      logical(c_bool) function blas_is_serial() bind(c, name="pk_blas_is_serial")
         import :: c_bool
         implicit none
      end function blas_is_serial

      subroutine dgemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
         import :: dp
         implicit none
         character(len=1), intent(in) :: transa, transb
         integer, intent(in) :: m, n, k, lda, ldb, ldc
         real(dp), intent(in) :: alpha, beta, a(lda, *), b(ldb, *)
         real(dp), intent(inout) :: c(ldc, *)
      end subroutine dgemm

      subroutine dsyrk(uplo, trans, n, k, alpha, a, lda, beta, c, ldc)
         import :: dp
         implicit none
         character(len=1), intent(in) :: uplo, trans
         integer, intent(in) :: n, k, lda, ldc
         real(dp), intent(in) :: alpha, beta, a(lda, *)
         real(dp), intent(inout) :: c(ldc, *)
      end subroutine dsyrk

      subroutine dtrsm(side, uplo, transa, diag, m, n, alpha, a, lda, b, ldb)
         import :: dp
         implicit none
         character(len=1), intent(in) :: side, uplo, transa, diag
         integer, intent(in) :: m, n, lda, ldb
         real(dp), intent(in) :: alpha, a(lda, *)
         real(dp), intent(inout) :: b(ldb, *)
      end subroutine dtrsm

      subroutine dgeqrf(m, n, a, lda, tau, work, lwork, info)
         import :: dp
         implicit none
         integer, intent(in) :: m, n, lda, lwork
         real(dp), intent(inout) :: a(lda, *)
         real(dp), intent(out) :: tau(*), work(*)
         integer, intent(out) :: info
      end subroutine dgeqrf

      subroutine dorgqr(m, n, k, a, lda, tau, work, lwork, info)
         import :: dp
         implicit none
         integer, intent(in) :: m, n, k, lda, lwork
         real(dp), intent(inout) :: a(lda, *)
         real(dp), intent(in) :: tau(*)
         real(dp), intent(out) :: work(*)
         integer, intent(out) :: info
      end subroutine dorgqr

      subroutine dgesdd(jobz, m, n, a, lda, s, u, ldu, vt, ldvt, work, lwork, iwork, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: jobz
         integer, intent(in) :: m, n, lda, ldu, ldvt, lwork
         real(dp), intent(inout) :: a(lda, *)
         real(dp), intent(out) :: s(*), u(ldu, *), vt(ldvt, *), work(*)
         integer, intent(out) :: iwork(*), info
      end subroutine dgesdd

      subroutine dgejsv(joba, jobu, jobv, jobr, jobt, jobp, m, n, a, lda, s, u, ldu, v, ldv, &
                        work, lwork, iwork, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: joba, jobu, jobv, jobr, jobt, jobp
         integer, intent(in) :: m, n, lda, ldu, ldv, lwork
         real(dp), intent(inout) :: a(lda, *)
         real(dp), intent(out) :: s(*), u(ldu, *), v(ldv, *), work(*)
         integer, intent(out) :: iwork(*), info
      end subroutine dgejsv

      subroutine dpotrf(uplo, n, a, lda, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: uplo
         integer, intent(in) :: n, lda
         real(dp), intent(inout) :: a(lda, *)
         integer, intent(out) :: info
      end subroutine dpotrf

      subroutine dpstrf(uplo, n, a, lda, pivots, rank, tolerance, work, info)
         import :: dp
         implicit none
         character(len=1), intent(in) :: uplo
         integer, intent(in) :: n, lda
         real(dp), intent(inout) :: a(lda, *)
         integer, intent(out) :: pivots(*), rank, info
         real(dp), intent(in) :: tolerance
         real(dp), intent(out) :: work(*)
      end subroutine dpstrf
   end interface

end module pk_linalg_blas
