!> Starts the copies of a model as an ensemble, gives them their spread, and reads their moments.
!> pykalman900_online.f90 describes the arguments.
module pk_online_ensemble
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use pk_analysis_sampling, only: add_noise, draw_members
   use pk_api_arguments, only: agree, require, require_same, take_noise
   use pk_api_ranks, only: pk_gather
   use pk_api_statistics, only: pk_moments
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: model_noise, stream_type
   use pk_linalg_status, only: fail, failed, message_length, numerical_failure, status_type
   use pk_online_job, only: averaging, conclude, copies, drawing, job_seed, require_started, &
                            roll_call, start_job
   use pk_online_shares, only: share_type
   use pk_parallel_forming, only: form_team
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: pk_online_start, pk_online_draw, pk_online_perturb, pk_online_moments
   public :: own_share, require_finite

   ! A model may draw or perturb one field after another. Each call then needs other numbers.
   integer :: earlier_draws = 0
   integer :: perturbed_step = 0, earlier_perturbations = 0  !< those of that step

contains

   !> Divides the ranks into copies, and starts MPI if the model has not.
   subroutine pk_online_start(member, members, comm, ranks, seed, world, status, message)
      integer, intent(out), optional :: member, members  !< this copy, from 1, and their number
      integer, intent(out), optional :: comm             !< of this copy's ranks
      integer, intent(in), optional :: ranks             !< in each copy; by default 1
      integer, intent(in), optional :: seed              !< by default 1
      integer, intent(in), optional :: world             !< by default MPI_COMM_WORLD
      integer, intent(out), optional :: status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome
      integer :: ranks_each, own_seed

      ranks_each = 1
      if (present(ranks)) ranks_each = ranks
      own_seed = 1
      if (present(seed)) own_seed = seed
      call start_job(ranks_each, own_seed, outcome, world)
      call require(ranks_each == 1 .or. present(comm), &
                   "a model on several ranks must take comm, and use it as its own", outcome)
      if (present(member)) member = copies%member
      if (present(members)) members = copies%members
      if (present(comm)) comm = copies%model_comm
      call conclude("pk_online_start", outcome, status, message)
   end subroutine pk_online_start

   !> The job's own seed for a first call, and for each further one a seed that no job has.
   integer(i8) function seed_after(earlier_calls)
      integer, intent(in) :: earlier_calls

      seed_after = job_seed + earlier_calls*2_i8**33
   end function seed_after

   !> Adds a draw to each copy's state. The draws have a mean of exactly zero. Each call draws other
   !> numbers, and the first those of `pk_draw`.
   subroutine pk_online_draw(n, x, variances, root, status, message)
      integer, intent(in) :: n
      real(wp), intent(inout) :: x(n)
      real(wp), intent(in), optional :: variances(:), root(:, :)
      integer, intent(out), optional :: status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome

      call roll_call(drawing, 0, n, outcome)
      if (.not. failed(outcome)) call draw(x, outcome, variances, root)
      call conclude("pk_online_draw", outcome, status, message)
   end subroutine pk_online_draw

   subroutine draw(x, status, variances, root)
      real(wp), intent(inout) :: x(:)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: variances(:), root(:, :)

      type(share_type) :: share
      real(wp), allocatable :: own_variances(:), own_root(:, :), factor(:, :)
      real(wp), allocatable :: members(:, :), own_draw(:)
      real(dp), allocatable :: diagonal(:)
      class(team_type), allocatable :: team

      share = own_share(size(x))
      call form_team(share%rows(), team, status, copies%everyone)
      call require(present(variances) .or. present(root), "give variances or root", status)
      call share%take_values("variances", own_variances, status, variances)
      call share%take_rows("root", own_root, status, root)
      call take_noise(share%rows(), own_variances, own_root, diagonal, factor, status)
      call require_same(team, [size(factor, 2)], "the columns of root", status)
      if (.not. failed(status)) then
         allocate (members(share%rows(), copies%members), own_draw(size(x)))
         call draw_members(team, spread(0.0_wp, 1, share%rows()), diagonal, factor, &
                           seed_after(earlier_draws), members)
         earlier_draws = earlier_draws + 1
         call copies%to_member(members, own_draw)
         x = x + own_draw
      end if
      call team%release()
   end subroutine draw

   !> Adds this member's model error for the step from `l`. Each call draws other numbers, and a
   !> step's first those of `pk_enkf_predict`. No copy waits for another.
   subroutine pk_online_perturb(l, n, x, variances, noise, status, message)
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: x(n)
      real(wp), intent(in), optional :: variances(:), noise(:, :)
      integer, intent(out), optional :: status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome

      call require_started(outcome)
      if (.not. failed(outcome)) call perturb(l, n, x, outcome, variances, noise)
      call conclude("pk_online_perturb", outcome, status, message, is_agreed=.false.)
   end subroutine pk_online_perturb

   subroutine perturb(l, n, member, status, variances, noise)
      integer, intent(in) :: l, n
      real(wp), intent(inout) :: member(n, 1)
      type(status_type), intent(inout) :: status
      real(wp), intent(in), optional :: variances(:), noise(:, :)

      type(share_type) :: slice
      type(stream_type) :: stream
      real(wp), allocatable :: each_variance(:), factor(:, :)
      real(dp), allocatable :: diagonal(:)
      class(team_type), allocatable :: team

      call form_team(n, team, status, copies%own_comm)
      slice = share_type(n, 1, n)
      call require(present(variances) .or. present(noise), "give variances or noise", status)
      call slice%take_values("variances", each_variance, status, variances)
      call take_noise(n, each_variance, noise, diagonal, factor, status)
      call require_same(team, [l, size(factor, 2)], "l and the columns of noise", status)
      if (.not. failed(status)) then
         if (l /= perturbed_step) earlier_perturbations = 0
         stream = stream_type(seed_after(earlier_perturbations), l, model_noise)
         call add_noise(team, member, diagonal, factor, stream, before=copies%member - 1)
         perturbed_step = l
         earlier_perturbations = earlier_perturbations + 1
      end if
      call team%release()
   end subroutine perturb

   !> Gives every copy the mean and the variance over the copies, for this rank's part.
   subroutine pk_online_moments(n, x, mean, variance, status, message)
      integer, intent(in) :: n
      real(wp), intent(in) :: x(n)
      real(wp), intent(out) :: mean(n)
      real(wp), intent(out), optional :: variance(n)
      integer, intent(out), optional :: status
      character(len=*), intent(out), optional :: message

      type(status_type) :: outcome
      type(share_type) :: share
      real(wp), allocatable :: members(:, :), own(:, :), whole(:, :)

      call roll_call(averaging, 0, n, outcome)
      if (.not. failed(outcome)) then
         call require_finite(x, "state", outcome)
         call agree(outcome, copies%everyone)
      end if
      if (.not. failed(outcome)) then
         share = own_share(n)
         allocate (members(share%rows(), copies%members), own(share%rows(), 2), whole(n, 2))
         call copies%to_rows(x, members)
         call pk_moments(members, own(:, 1), own(:, 2), outcome%code, outcome%message)
      end if
      if (.not. failed(outcome)) then
         call pk_gather(own, whole, outcome%code, outcome%message, copies%peers)
         mean = whole(:, 1)
         if (present(variance)) variance = whole(:, 2)
      end if
      call conclude("pk_online_moments", outcome, status, message)
   end subroutine pk_online_moments

   type(share_type) function own_share(n) result(share)
      integer, intent(in) :: n

      share%n = n
      call copies%share(n, share%first, share%last)
   end function own_share

   subroutine require_finite(values, name, status)
      real(wp), intent(in) :: values(:)
      character(len=*), intent(in) :: name
      type(status_type), intent(inout) :: status

      character(len=message_length) :: message

      if (failed(status) .or. all(ieee_is_finite(values))) return
      write (message, "(a, i0, a)") "member ", copies%member, " has NaN or infinity in its "//name
      call fail(status, numerical_failure, message)
   end subroutine require_finite

end module pk_online_ensemble
