! A program in the habits of those for Algorithm 900: one `use`, MPI through it, buffers of several
! types, and a call with an argument missing in a branch that never runs. Its own names would clash
! with any further export.
program habits
   use rrsqrtenkf
   implicit none
   real(pre) :: field(3, 2), s(6, 6), e(6, 8), aux(6, 8), moved(6, 8), seen(2, 8), cut(6, 2), total
   real(high) :: seconds
   integer(pin) :: steps, l, i, comm, status, message, step, top, check, layout, has_mpi, copy
   logical(plo) :: wanted
   character(len=5) :: title

   call parallel_init()
   call parallel_ranksize()
   seconds = mpi_wtime()
   if (rank == 0) then
      steps = 5
      title = "rings"
      wanted = .true.
      field = reshape([(i, i=1, 6)], [3, 2])
   end if
   call mpi_bcast(steps, 1, mpi_integer, 0, mpi_comm_world, ierror)
   call mpi_bcast(title, 5, mpi_character, 0, mpi_comm_world, ierror)
   call mpi_bcast(wanted, 1, mpi_logical, 0, mpi_comm_world, ierror)
   if (pre == high) call mpi_bcast(field, 6, mpi_double_precision, 0, mpi_comm_world, ierror)
   if (pre == low) call mpi_bcast(field, 6, mpi_real, 0, mpi_comm_world, ierror)
   if (steps < 0) then
      call mpi_bcast(field, 6, mpi_real, mpi_comm_world, ierror)
      call mpi_barrier(mpi_comm_world)
   end if
   if (title /= "rings" .or. .not. wanted) stop 2

   idum = 7
   call random_parametersup()
   s = 0
   forall (i=1:6) s(i, i) = 1
   first = .true.
   do l = 1, steps
      call rrsqrtenkf_predictor(l, field, s, e, aux)
      allocate (obsvalue(numberobs))
      obsvalue = [real(l, pre), 2.0_pre]
      call rrsqrtenkf_corrector(l, field, s, e, aux)
      deallocate (obsvalue)
   end do
   call parallel_operator(6, e, moved, "modelN")
   call parallel_operator(7, moved, seen, "obsopN")
   call parallel_svdcut(dimspacestate, numbersamples, 2, aux, cut)
   call mpi_allreduce(1, i, 1, mpi_integer, mpi_sum, mpi_comm_world, ierror)
   call mpi_barrier(mpi_comm_world, ierror)
   if (i /= nproc .or. mpi_wtime() < seconds) stop 3
   if (rank == nproc - 1) print "(es25.16)", field, seen, cut, random_normalstd0d()
   call parallel_finalize()
end program habits
