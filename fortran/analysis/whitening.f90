!> Turns observations with any error covariance into independent ones: some with unit error and,
!> if R is singular, some with none.
module pk_analysis_whitening
   use pk_linalg_cholesky, only: covariance_root
   use pk_linalg_dense, only: add_product
   use pk_linalg_kinds, only: dp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_team, only: from_first, summed, team_type
   implicit none
   private
   public :: prepare_observations, ask_for_density, whiten, has_exact

   real(dp), parameter, public :: log_two_pi = log(8*atan(1.0_dp))

   !> One step's observations. With R = L L^T, L = [L1; L2] in the order `order`, the noisy
   !> observations are L1^-1 y1 and the exact ones y2 - L2 L1^-1 y1.
   type, public :: observation_set
      real(dp), allocatable :: values(:)     !< y
      real(dp), allocatable :: deviation(:)  !< the root of the diagonal of R
      real(dp), allocatable :: magnitude(:)  !< size of the terms behind each prediction
      real(dp) :: state_size = 0             !< of the largest variable, if known
      integer, allocatable :: order(:)       !< the noisy observations first
      integer :: noisy                       !< the rank of R
      real(dp), allocatable :: root(:, :)    !< L; not allocated if R is diagonal
      real(dp), allocatable :: matrix(:, :)  !< R, if it is not diagonal and was asked for
      !> What the operator makes of the forecast, if the caller knows that already: a column for
      !> each member, or for the mean and then for each mode.
      real(dp), allocatable :: images(:, :)
      logical :: in_blocks = .false.         !< L is split over the team
      logical :: wants_density = .false.     !< whether the gain is to tally their log density
      real(dp) :: log_peak = 0               !< then, that of the noisy ones' errors at zero
      class(team_type), allocatable :: team
   end type observation_set

contains

   subroutine prepare_observations(team, values, error, set, status, keep_matrix)
      class(team_type), intent(in) :: team
      real(dp), intent(in) :: values(:)
      real(dp), intent(in) :: error(:, :)  !< R, (p, p), or its diagonal, (p, 1)
      type(observation_set), intent(out) :: set
      type(status_type), intent(inout) :: status
      logical, intent(in), optional :: keep_matrix  !< a local analysis needs its blocks

      integer, parameter :: large = 512
      real(dp), allocatable :: root(:, :), order(:)
      integer :: p, i

      p = size(values)
      set%team = team
      set%values = values
      set%magnitude = abs(values)
      set%order = [(i, i=1, p)]
      if (size(error, 2) == 1) then
         set%deviation = sqrt(error(:, 1))
         set%noisy = count(set%deviation > 0)
         set%order = [pack(set%order, set%deviation > 0), pack(set%order, set%deviation <= 0)]
      else
         set%deviation = [(sqrt(error(i, i)), i=1, p)]
         set%noisy = p
         if (present(keep_matrix)) then
            if (keep_matrix) set%matrix = error
         end if
         if (p >= large) call team%cholesky(error, set%root)
         set%in_blocks = allocated(set%root)
         if (set%in_blocks) return
         call covariance_root(error, root, status, order=set%order)
         call team%agree(status)
         if (failed(status)) return
         ! Ranks that broke a tie of pivots differently would perturb the observations differently.
         call team%share(root)
         order = set%order
         call team%combine(from_first, p, order)
         set%order = nint(order)
         set%noisy = size(root, 2)
         set%root = root(set%order, :)
      end if
   end subroutine prepare_observations

   !> Has each gain of a prepared set tally the log density of its observations.
   subroutine ask_for_density(set)
      type(observation_set), intent(inout) :: set

      integer, allocatable :: rows(:), columns(:)
      real(dp) :: log_root  ! of the determinant of L1
      integer :: i, j

      if (set%in_blocks) then
         call set%team%blocks(set%noisy, rows, columns)
         log_root = 0
         do j = 1, size(columns)
            i = findloc(rows, columns(j), dim=1)
            if (i > 0) log_root = log_root + log(set%root(i, j))
         end do
         log_root = set%team%over(summed, log_root)
      else if (allocated(set%root)) then
         log_root = sum([(log(set%root(i, i)), i=1, set%noisy)])
      else
         log_root = sum(log(set%deviation(set%order(:set%noisy))))
      end if
      set%log_peak = -set%noisy*log_two_pi/2 - log_root
      set%wants_density = .true.
   end subroutine ask_for_density

   pure logical function has_exact(set)
      type(observation_set), intent(in) :: set

      has_exact = set%noisy < size(set%values)
   end function has_exact

   !> Applies the whitening to each column of `a`, whose rows are the observations.
   subroutine whiten(set, a, noisy, exact)
      type(observation_set), intent(in) :: set
      real(dp), intent(in) :: a(:, :)
      real(dp), allocatable, intent(out) :: noisy(:, :), exact(:, :)

      type(team_type) :: alone
      real(dp), allocatable :: inverse(:), lower(:, :)
      integer :: r, k, j

      r = set%noisy
      k = size(a, 2)
      noisy = a(set%order(:r), :)
      exact = a(set%order(r + 1:), :)
      if (.not. allocated(set%root)) then
         inverse = 1/set%deviation(set%order(:r))
         do j = 1, k
            noisy(:, j) = noisy(:, j)*inverse
         end do
      else if (k > 0 .and. set%in_blocks) then
         call set%team%solve_lower(set%root, noisy)
      else if (k > 0 .and. r > 0) then
         call alone%solve_lower(set%root, noisy)
         lower = set%root(r + 1:, :)
         call add_product(exact, -1.0_dp, lower, noisy, "NN")
      end if
   end subroutine whiten

end module pk_analysis_whitening
