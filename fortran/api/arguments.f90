!> The library's edge: arguments are checked and normalized here, and failures put into words.
module pk_api_arguments
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite, ieee_is_nan
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_api_procedures, only: pk_observe, pk_observe_tangent, pk_step, pk_step_tangent, &
                                procedure_hook
   use pk_linalg_cholesky, only: checked_root
   use pk_linalg_dense, only: times
   use pk_linalg_kinds, only: dp, state_epsilon, wp
   use pk_linalg_status, only: bad_input, fail, failed, message_length, status_type
   use pk_linalg_tall_sums, only: first_nonfinite
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: largest, team_type
   implicit none
   private
   public :: require, require_same, model_hook, operator_hook, take_noise, take_observations
   public :: take_matrix, take_weights, check_members, check_modes, matrix_root, given_rows
   public :: agree, finish

contains

   !> Fails unless the condition holds. The first failure stands.
   pure subroutine require(condition, message, status)
      logical, intent(in) :: condition
      character(len=*), intent(in) :: message
      type(status_type), intent(inout) :: status

      if (.not. (condition .or. failed(status))) call fail(status, bad_input, message)
   end subroutine require

   !> Ends the checks: the ranks agree on their outcome, and on numbers that steer the filter.
   subroutine require_same(team, numbers, names, status)
      class(team_type), intent(in) :: team
      integer, intent(in) :: numbers(:)
      character(len=*), intent(in) :: names
      type(status_type), intent(inout) :: status

      real(dp) :: extremes(2*size(numbers))

      call team%agree(status)
      extremes = [real(numbers, dp), -real(numbers, dp)]
      call team%combine(largest, size(extremes), extremes)
      call require(all(extremes(:size(numbers)) == -extremes(size(numbers) + 1:)), &
                   names//" must be the same on every rank", status)
   end subroutine require_same

   !> The same for a caller that has no team: all ranks of `comm` get the first failure.
   subroutine agree(status, comm, sizes)
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: comm
      integer, intent(in), optional :: sizes(:)  !< that must be the same on every rank

      class(team_type), allocatable :: team

      call form_team(0, team, status, comm)
      if (present(sizes)) then
         call require_same(team, sizes, "the sizes", status)
      else
         call team%agree(status)
      end if
      call team%release()
   end subroutine agree

   type(procedure_hook) function model_hook(step, tangent, thread_safe, split) result(hook)
      procedure(pk_step) :: step
      procedure(pk_step_tangent), optional :: tangent
      logical, intent(in), optional :: thread_safe, split

      hook%step => step
      hook%has_tangent = present(tangent)
      if (present(tangent)) hook%step_tangent => tangent
      if (present(thread_safe)) hook%thread_safe = thread_safe
      hook%batched = hook%thread_safe
      if (present(split)) hook%split = split
   end function model_hook

   !> The hook that predicts those of the observations `y` that are not NaN.
   type(procedure_hook) function operator_hook(observe, y, tangent, split) result(hook)
      procedure(pk_observe) :: observe
      real(wp), intent(in) :: y(:)
      procedure(pk_observe_tangent), optional :: tangent
      logical, intent(in), optional :: split

      hook%observe => observe
      hook%has_tangent = present(tangent)
      if (present(tangent)) hook%observe_tangent => tangent
      if (present(split)) hook%split = split
      allocate (hook%given, source=.not. ieee_is_nan(y))
   end function operator_hook

   !> The places in `y` of the observations that are not missing.
   pure function given_rows(y) result(rows)
      real(wp), intent(in) :: y(:)
      integer, allocatable :: rows(:)

      integer :: i

      rows = pack([(i, i=1, size(y))], .not. ieee_is_nan(y))
   end function given_rows

   subroutine check_members(n, members, status)
      integer, intent(in) :: n  !< over all ranks
      real(wp), contiguous, intent(in) :: members(:, :)
      type(status_type), intent(inout) :: status

      call require(n > 0 .and. size(members, 2) > 1, &
                   "members must have shape (n, m), with at least 2 members", status)
      call require(first_nonfinite(members) == 0, "members has NaN or infinity", status)
   end subroutine check_members

   subroutine check_modes(team, n, root, columns, modes, status)
      class(team_type), intent(in) :: team
      integer, intent(in) :: n, columns, modes
      real(wp), contiguous, intent(in) :: root(:, :)
      type(status_type), intent(inout) :: status

      call require(team%total > 0 .and. size(root, 1) == n, &
                   "root must have a row for each variable", status)
      call require(columns >= 0 .and. columns <= size(root, 2), &
                   "columns must be between 0 and the second extent of root", status)
      call require(modes > 0, "modes must be at least 1", status)
      if (.not. failed(status)) then
         call require(first_nonfinite(root(:, :columns)) == 0, "root has NaN or infinity", status)
      end if
      call require_same(team, [size(root, 2), columns, modes], "the sizes of root", status)
   end subroutine check_modes

   !> The model error, diag(variances) + root root^T, with empty arrays for what is absent.
   subroutine take_noise(n, variances, root, taken_variances, taken_root, status)
      integer, intent(in) :: n
      real(wp), intent(in), optional :: variances(:), root(:, :)
      real(dp), allocatable, intent(out) :: taken_variances(:)
      real(wp), allocatable, intent(out) :: taken_root(:, :)
      type(status_type), intent(inout) :: status

      allocate (taken_variances(0), taken_root(n, 0))
      if (present(variances)) then
         call require(size(variances) == n, "variances must have one for each variable", status)
         call require(all(ieee_is_finite(variances)), "variances has NaN or infinity", status)
         call require(all(variances >= 0), "variances has a negative entry", status)
         taken_variances = real(variances, dp)
      end if
      if (present(root)) then
         call require(size(root, 1) == n, "the noise's root must have n rows", status)
         call require(all(ieee_is_finite(root)), "the noise's root has NaN or infinity", status)
         taken_root = root
      end if
   end subroutine take_noise

   subroutine take_weights(n, weights, taken, status)
      integer, intent(in) :: n
      real(wp), intent(in), optional :: weights(:)
      real(wp), allocatable, intent(out) :: taken(:)
      type(status_type), intent(inout) :: status

      allocate (taken(0))
      if (.not. present(weights)) return
      call require(size(weights) == n .and. all(weights > 0 .and. weights <= huge(weights)), &
                   "weights must be n positive numbers", status)
      taken = weights
   end subroutine take_weights

   !> The root of an n x n covariance matrix, which must be symmetric and semidefinite.
   subroutine matrix_root(n, matrix, name, root, status)
      integer, intent(in) :: n
      real(wp), intent(in) :: matrix(:, :)
      character(len=*), intent(in) :: name
      real(dp), allocatable, intent(out) :: root(:, :)
      type(status_type), intent(inout) :: status

      real(dp) :: deviation(n)
      integer :: j

      call require(all(shape(matrix) == n) .and. n > 0, name//" has the wrong shape", status)
      call require(all(ieee_is_finite(matrix)), name//" has NaN or infinity", status)
      if (failed(status)) return
      deviation = [(sqrt(abs(real(matrix(j, j), dp))), j=1, n)]
      do j = 1, n
         call require(all(abs(matrix(:, j) - matrix(j, :)) <= sqrt(state_epsilon)*deviation &
                          *deviation(j)), name//" is not symmetric", status)
      end do
      if (failed(status)) return
      call checked_root(real(matrix, dp), state_epsilon, root, status)
      if (status%code == bad_input) status%message = name//" "//trim(status%message)
   end subroutine matrix_root

   !> A checked covariance in double precision. A singular one is rebuilt from its root, or the
   !> rounding of single precision would count as rank.
   subroutine take_matrix(n, matrix, name, taken, status)
      integer, intent(in) :: n
      real(wp), intent(in) :: matrix(:, :)
      character(len=*), intent(in) :: name
      real(dp), allocatable, intent(out) :: taken(:, :)
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: root(:, :)

      call matrix_root(n, matrix, name, root, status)
      if (failed(status)) return
      taken = real(matrix, dp)
      if (size(root, 2) < n .and. wp /= dp) taken = times(root, root, "NT")
   end subroutine take_matrix

   !> The observations that are not NaN. With none, `set` stays empty.
   subroutine take_observations(team, y, set, status, variances, matrix, keep_matrix)
      class(team_type), intent(in) :: team
      real(wp), intent(in) :: y(:)
      type(observation_set), intent(out) :: set
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: variances(:), matrix(:, :)
      logical, intent(in), optional :: keep_matrix

      real(dp), allocatable :: error(:, :)
      integer, allocatable :: rows(:)

      allocate (rows, source=given_rows(y))
      call require(all(ieee_is_finite(y(rows))), "y has an infinite value", status)
      call take_error(size(y), rows, error, status, variances, matrix)
      call require_same(team, [size(y), size(rows)], "the observations", status)
      if (failed(status) .or. size(rows) == 0) return
      call prepare_observations(team, real(y(rows), dp), error, set, status, keep_matrix)
   end subroutine take_observations

   !> R for the given rows of p observations: a matrix, or its diagonal as one column.
   subroutine take_error(p, rows, error, status, variances, matrix)
      integer, intent(in) :: p, rows(:)
      real(dp), allocatable, intent(out) :: error(:, :)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: variances(:), matrix(:, :)

      call require(present(variances) .neqv. present(matrix), &
                   "give the observations' error as variances or as matrix", status)
      if (failed(status)) return
      if (present(variances)) then
         call require(size(variances) == p, "variances must have the size of y", status)
         if (failed(status)) return
         error = reshape(real(variances(rows), dp), [size(rows), 1])
         call require(all(error >= 0 .and. error <= huge(error)), &
                      "variances must be finite and not negative", status)
      else
         call require(all(shape(matrix) == p), "matrix must have shape (p, p)", status)
         if (failed(status) .or. size(rows) == 0) return
         call take_matrix(size(rows), matrix(rows, rows), "matrix", error, status)
      end if
   end subroutine take_error

   subroutine finish(outcome, status, message, y, team)
      type(status_type), intent(in) :: outcome
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: y(:)              !< with the missing observations
      class(team_type), intent(inout), optional :: team   !< released here

      character(len=message_length) :: place
      integer, allocatable :: rows(:)

      if (present(team)) call team%release()
      status = outcome%code
      if (.not. present(message)) return
      place = ""
      if (outcome%column > 0) write (place, "(a, i0, a)") "column ", outcome%column, ":"
      if (outcome%observation > 0 .and. present(y)) then
         rows = given_rows(y)
         write (place, "(a, i0, a)") "observation ", rows(outcome%observation), ":"
      end if
      message = adjustl(trim(place)//" "//outcome%message)
   end subroutine finish

end module pk_api_arguments
