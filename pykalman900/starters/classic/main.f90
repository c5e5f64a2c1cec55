program main
   use initialize, only: dimspacestate, initialize_initialize2, initialize_parametersup, &
                         modesanalysis
   use model, only: model_parametersup, modesmodel
   use observations, only: ifobs, numberobs, observations_ifobservations, observations_numberobs, &
                           observations_obsvalue, observations_parametersup, obsvalue, truth
   use parallel, only: parallel_finalize, parallel_init, parallel_ranksize, rank
   use precision, only: pre
   use rrsqrtkf, only: rrsqrtkf_corrector, rrsqrtkf_predictor
   implicit none

   real(pre), allocatable :: state(:), sqrtcov(:, :), sqrtcovfor(:, :)
   integer :: l

   call parallel_init()
   call parallel_ranksize()
   call initialize_parametersup()
   call model_parametersup()
   call observations_parametersup()
   allocate (state(dimspacestate), sqrtcov(dimspacestate, modesanalysis))
   allocate (sqrtcovfor(dimspacestate, modesanalysis + modesmodel))
   call initialize_initialize2(state, sqrtcov)

   do l = 1, 99
      call rrsqrtkf_predictor(l, state, sqrtcov, sqrtcovfor)
      call observations_ifobservations(l + 1)
      if (.not. ifobs) cycle
      call observations_numberobs(l + 1)
      allocate (obsvalue(numberobs))
      call observations_obsvalue(l + 1)
      call rrsqrtkf_corrector(l, state, sqrtcov, sqrtcovfor)  ! it takes l, and observes l + 1
      deallocate (obsvalue)
      if (rank /= 0) cycle
      print "(a, i4, a, f7.3)", "step", l + 1, ": error", abs(state(1) - truth(l + 1))
   end do
   call parallel_finalize()
end program main
