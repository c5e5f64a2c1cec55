!> The user's `model` and `observations` modules, in the forms that the library takes.
!> Their routines get copies, since old code often declares no intent. Their arrays are whole on
!> every rank, so each rank hands in its own rows and gets the others' back.
module pk_classic_hooks
   use initialize, only: dimspacestate
   use model, only: model_model, model_modelerror, model_sqrtmodelerror, model_tangmodel, &
                    modelerror, modesmodel, sqrtmodelerror
   use observations, only: covobs, modesobs, numberobs, observations_covobs, observations_obsop, &
                           observations_sqrtcovobs, observations_tangobsop, sqrtcovobs
   use pk_classic_communicator, only: comm
   use pk_classic_failure, only: message, status, stop_on_failure
   use precision, only: pre
   use pykalman900, only: pk_gather, pk_reduce, pk_rows
   implicit none
   private
   public :: step, step_tangent, observe, observe_tangent, get_model_error, get_observation_error
   public :: step_perturbation, observe_perturbation, comm, find_rows, make_whole, leading_modes

   integer, public, protected :: top, bottom  !< this rank's rows

contains

   subroutine find_rows()
      call pk_rows(dimspacestate, top, bottom, status, message, comm)
      call stop_on_failure("dimspacestate")
   end subroutine find_rows

   subroutine make_whole(array, columns)
      integer, intent(in) :: columns
      real(pre), intent(inout) :: array(dimspacestate, columns)

      if (.not. allocated(comm)) return
      call pk_gather((array(top:bottom, :)), array, status, message, comm)
      call stop_on_failure("parallel")
   end subroutine make_whole

   !> Fills the whole of `sqrtcov` from this rank's rows of a root, which it spoils.
   subroutine leading_modes(root, columns, sqrtcov)
      real(pre), contiguous, intent(inout) :: root(:, :), sqrtcov(:, :)
      integer, intent(inout) :: columns

      call pk_reduce(root, columns, size(sqrtcov, 2), status, message, comm=comm)
      call stop_on_failure("the reduction")
      sqrtcov(top:bottom, :columns) = root(:, :columns)
      sqrtcov(:, columns + 1:) = 0
      call make_whole(sqrtcov, columns)
   end subroutine leading_modes

   subroutine step(l, n, x, status)
      integer, intent(in) :: l, n
      real(pre), intent(inout) :: x(n)
      integer, intent(inout) :: status

      real(pre) :: before(n)

      before = x
      call model_model((l), before, x)
   end subroutine step

   subroutine step_tangent(l, n, x, dx, status)
      integer, intent(in) :: l, n
      real(pre), intent(in) :: x(n)
      real(pre), intent(inout) :: dx(n)
      integer, intent(inout) :: status

      call step_perturbation(l, n, dx, status)
   end subroutine step_tangent

   !> The classic tangents get the perturbation alone.
   subroutine step_perturbation(l, n, dx, status)
      integer, intent(in) :: l, n
      real(pre), intent(inout) :: dx(n)
      integer, intent(inout) :: status

      real(pre) :: before(n)

      before = dx
      call model_tangmodel((l), before, dx)
   end subroutine step_perturbation

   subroutine observe(l, n, p, x, hx, status)
      integer, intent(in) :: l, n, p
      real(pre), intent(in) :: x(n)
      real(pre), intent(out) :: hx(p)
      integer, intent(inout) :: status

      real(pre) :: copy(n)

      copy = x
      call observations_obsop((l), copy, hx)
   end subroutine observe

   subroutine observe_tangent(l, n, p, x, dx, hdx, status)
      integer, intent(in) :: l, n, p
      real(pre), intent(in) :: x(n), dx(n)
      real(pre), intent(out) :: hdx(p)
      integer, intent(inout) :: status

      call observe_perturbation(l, n, p, dx, hdx, status)
   end subroutine observe_tangent

   subroutine observe_perturbation(l, n, p, dx, hdx, status)
      integer, intent(in) :: l, n, p
      real(pre), intent(in) :: dx(n)
      real(pre), intent(out) :: hdx(p)
      integer, intent(inout) :: status

      real(pre) :: copy(n)

      copy = dx
      call observations_tangobsop((l), copy, hdx)
   end subroutine observe_perturbation

   !> Q of the step from l, as a matrix or as its root.
   subroutine get_model_error(l, as_root, error)
      integer, intent(in) :: l
      logical, intent(in) :: as_root
      real(pre), allocatable, intent(out) :: error(:, :)

      if (as_root) then
         if (allocated(sqrtmodelerror)) deallocate (sqrtmodelerror)
         allocate (sqrtmodelerror(dimspacestate, modesmodel), source=0.0_pre)
         call model_sqrtmodelerror((l))
         call move_alloc(sqrtmodelerror, error)
      else
         if (allocated(modelerror)) deallocate (modelerror)
         allocate (modelerror(dimspacestate, dimspacestate), source=0.0_pre)
         call model_modelerror((l))
         call move_alloc(modelerror, error)
      end if
   end subroutine get_model_error

   !> R of step l, from the user's matrix or from the user's root.
   subroutine get_observation_error(l, from_root, error)
      integer, intent(in) :: l
      logical, intent(in) :: from_root
      real(pre), allocatable, intent(out) :: error(:, :)

      if (from_root) then
         if (allocated(sqrtcovobs)) deallocate (sqrtcovobs)
         allocate (sqrtcovobs(numberobs, modesobs), source=0.0_pre)
         call observations_sqrtcovobs((l))
         error = matmul(sqrtcovobs, transpose(sqrtcovobs))
         deallocate (sqrtcovobs)
      else
         if (allocated(covobs)) deallocate (covobs)
         allocate (covobs(numberobs, numberobs), source=0.0_pre)
         call observations_covobs((l))
         call move_alloc(covobs, error)
      end if
   end subroutine get_observation_error

end module pk_classic_hooks

!> The master-worker scheme: applies one of the user's routines to each column or row of a matrix.
!> Each goes to whichever rank is free, and every rank gets all results, as columns.
subroutine parallel_operator(l, matrixin, matrixout, option)
   use initialize, only: dimspacestate
   use observations, only: numberobs
   use pk_api_arguments, only: finish, model_hook, operator_hook, require
   use pk_api_matrices, only: apply_to_columns
   use pk_api_names, only: lower_case
   use pk_classic_failure, only: message, status, stop_on_failure
   use pk_classic_hooks, only: comm, observe, observe_perturbation, step, step_perturbation
   use pk_linalg_status, only: status_type
   use precision, only: pre
   implicit none
   integer, intent(in) :: l
   real(pre), intent(in) :: matrixin(:, :)
   real(pre), intent(inout) :: matrixout(:, :)
   character(len=*), intent(in) :: option

   type(status_type) :: outcome
   real(pre), allocatable :: states(:, :), none_missing(:)
   character(len=len(option)) :: name

   name = lower_case(option)
   if (name == "tangmodelt" .or. name == "tangobsopt") then
      states = transpose(matrixin)
   else
      states = matrixin
   end if
   call require(size(states, 1) == dimspacestate, "matrixin must have dimspacestate rows, or " &
                //"for an option that ends in T as many columns", outcome)
   if (index(name, "obsop") > 0) none_missing = spread(0.0_pre, 1, max(numberobs, 0))

   select case (name)
   case ("modeln")
      call apply_to_columns(model_hook(step), l, states, matrixout, outcome, comm)
   case ("tangmodeln", "tangmodelt")
      call apply_to_columns(model_hook(step_perturbation), l, states, matrixout, outcome, comm)
   case ("obsopn")
      call apply_to_columns(operator_hook(observe, none_missing), l, states, matrixout, outcome, &
                            comm)
   case ("tangobsopn", "tangobsopt")
      call apply_to_columns(operator_hook(observe_perturbation, none_missing), l, states, &
                            matrixout, outcome, comm)
   case default
      call require(.false., "option must be modelN, tangmodelN, tangmodelT, obsopN, tangobsopN " &
                   //"or tangobsopT, not "//option, outcome)
   end select
   call finish(outcome, status, message)
   call stop_on_failure("parallel_operator")
end subroutine parallel_operator
