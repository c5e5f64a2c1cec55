! The ring model for the classic interface, as old programs are written: `use` without `only`,
! no intents, and a 2-D field passed as the state.
module initialize
   use precision
   integer(pin) :: dimspacestate = 6, numbersamples = 8, modesanalysis = 6
   logical(plo) :: first
end module initialize

module model
   use precision
   use initialize
   use tools
   integer(pin) :: modesmodel = 6
   real(pre), allocatable :: modelerror(:, :), sqrtmodelerror(:, :)
   real(pre) :: about(6)
contains
   subroutine model_model(l, in, out)
      real(pre) :: in(dimspacestate), out(dimspacestate)
      about = in
      out = 0.7_pre*in + 0.3_pre*sin(cshift(in, -1)) + 0.01_pre*(l - 1)
   end subroutine
   subroutine model_tangmodel(l, in, out)
      real(pre) :: in(dimspacestate), out(dimspacestate)
      out = 0.7_pre*in + 0.3_pre*cshift(cos(about)*in, -1)
   end subroutine
   subroutine model_modelerror(l)
      forall (i=1:6, j=1:6) modelerror(i, j) = merge(0.01_pre, 0.0_pre, i == j)
   end subroutine
   subroutine model_sqrtmodelerror(l)
      forall (i=1:6, j=1:6) sqrtmodelerror(i, j) = merge(0.1_pre, 0.0_pre, i == j)
   end subroutine
end module model

module observations
   use precision
   use initialize
   use tools
   integer(pin) :: numberobs = 2, modesobs = 2
   real(pre), allocatable :: obsvalue(:), covobs(:, :), sqrtcovobs(:, :)
contains
   subroutine observations_obsop(l, in, out)
      real(pre) :: in(dimspacestate), out(numberobs)
      call tools_ij2s(3, 3, 2, last)
      out = in([1, last])
   end subroutine
   subroutine observations_tangobsop(l, in, out)
      real(pre) :: in(dimspacestate), out(numberobs)
      call observations_obsop(l, in, out)
   end subroutine
   subroutine observations_covobs(l)
      covobs = reshape([0.25, 0.0, 0.0, 0.25], [2, 2])
      if (obsvalue(1) /= l - 1) stop 3
   end subroutine
   subroutine observations_sqrtcovobs(l)
      sqrtcovobs = reshape([0.5, 0.0, 0.0, 0.5], [2, 2])
      if (obsvalue(1) /= l - 1) stop 3
   end subroutine
end module observations
