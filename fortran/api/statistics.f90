!> What a program needs around the filters: draws, moments and square roots.
module pk_api_statistics
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use pk_analysis_sampling, only: draw_members
   use pk_api_arguments, only: check_members, finish, matrix_root, require, require_same, take_noise
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: program_draw, standard_normals, stream_type
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_draw, pk_moments, pk_square_root, pk_normals

contains

   !> Draws a first ensemble, with exactly the mean `state` and the covariance `diag(variances) +
   !> root root^T`.
   subroutine pk_draw(state, members, seed, status, message, variances, root, comm)
      real(wp), intent(in) :: state(:)
      real(wp), contiguous, intent(out) :: members(:, :)
      integer, intent(in) :: seed
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message
      real(wp), intent(in), optional :: variances(:), root(:, :)
      integer, intent(in), optional :: comm

      type(status_type) :: outcome
      real(dp), allocatable :: diagonal(:)
      real(wp), allocatable :: factor(:, :)
      class(team_type), allocatable :: team

      call form_team(size(state), team, outcome, comm)
      call require(size(members, 1) == size(state) .and. size(members, 2) > 1, &
                   "members must have shape (n, m), with at least 2 members", outcome)
      call require(all(ieee_is_finite(state)), "state has NaN or infinity", outcome)
      call take_noise(size(state), variances, root, diagonal, factor, outcome)
      call require_same(team, [size(members, 2), seed, size(factor, 2)], &
                        "m, seed and the columns of root", outcome)
      if (.not. failed(outcome)) then
         call draw_members(team, state, diagonal, factor, int(seed, i8), members)
      end if
      call finish(outcome, status, message, team=team)
   end subroutine pk_draw

   !> Gives each variable's mean and variance over the members.
   subroutine pk_moments(members, mean, variance, status, message)
      real(wp), contiguous, intent(in) :: members(:, :)
      real(wp), intent(out) :: mean(:), variance(:)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome

      call check_members(1, members, outcome)  ! a rank may have no rows
      call require(all([size(mean), size(variance)] == size(members, 1)), &
                   "mean and variance must have n entries", outcome)
      if (.not. failed(outcome)) call member_moments(members, mean, variance)
      call finish(outcome, status, message)
   end subroutine pk_moments

   !> Replaces a covariance by `S`, where `S S^T` is that covariance. Columns past its rank are
   !> zero.
   subroutine pk_square_root(matrix, status, message)
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome
      real(dp), allocatable :: root(:, :)

      call matrix_root(size(matrix, 1), matrix, "the covariance", root, outcome)
      if (.not. failed(outcome)) then
         matrix = 0
         matrix(:, :size(root, 2)) = real(root, wp)
      end if
      call finish(outcome, status, message)
   end subroutine pk_square_root

   !> Gives standard normal numbers that depend on `seed` and `key` alone. They are independent of
   !> the filters' own.
   subroutine pk_normals(seed, key, values)
      integer, intent(in) :: seed, key
      real(wp), intent(out) :: values(:)

      real(dp) :: draws(size(values))

      call standard_normals(stream_type(int(seed, i8), key, program_draw), 1, 1, draws)
      values = real(draws, wp)
   end subroutine pk_normals

end module pk_api_statistics
