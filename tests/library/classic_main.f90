! Prints the four filters' final means, the variance after a step with no corrector, and the
! statistics of the random numbers. Its own names would clash with any further export.
program classic
   use precision
   use tools
   use random
   use parallel
   use initialize
   use model
   use observations
   use ekf
   use enkf
   use rrsqrtkf
   use rrsqrtenkf
   real(pre) :: x(3, 2), p(6, 6), s(6, 6), sf(6, 12), e(6, 8), aux(6, 8), many(2, 20000)
   real(pre) :: mean(2), cov(2, 2)
   integer :: status, message, step, observe, pk_real, estimate, draws

   call parallel_init()
   call parallel_ranksize()
   idum = 7
   call random_parametersup()
   do k = 1, 4
      x = reshape([(i, i=1, 6)], [3, 2])
      forall (i=1:6, j=1:6) p(i, j) = merge(1, 0, i == j)
      s = p
      first = .true.
      do l = 1, 5
         obsvalue = [real(l, pre), 2.0_pre]
         select case (k)
         case (1)
            call ekf_predictor(l, x, p)
            call ekf_corrector(l, x, p)
         case (2)
            call rrsqrtkf_predictor(l, x, s, sf)
            call rrsqrtkf_corrector(l, x, s, sf)
         case (3)
            call enkf_predictor(l, x, p, e)
            call enkf_corrector(l, x, p, e)
         case (4)
            call rrsqrtenkf_predictor(l, x, s, e, aux)
            call rrsqrtenkf_corrector(l, x, s, e, aux)
         end select
      end do
      print "(6es25.16)", x
      if (k == 2) call rrsqrtkf_predictor(6, x, s, sf)
      print "(6es25.16)", merge([(p(i, i), i=1, 6)], sum(s**2, 2), mod(k, 2) == 1)
   end do

   cov = reshape([4, 1, 1, 2], [2, 2])
   call random_normal1dmatrix([1.0_pre, -1.0_pre], cov, 2, 20000, many)
   call random_meanestimator1d(2, 20000, many, mean)
   call random_covarianceestimator1d(2, 20000, many, mean, cov)
   print "(6es25.16)", mean, cov
   call tools_s2ijk(4, 3, 23, i, j, k)
   call tools_ijk2s(4, 3, i, j, k, step)
   print "(6es25.16)", real([i, j, k, step, rank + nproc]), &
      sum([(random_uniform0d()**2, i=1, 20000)])/20000
   call parallel_finalize()
end program classic
