!> One ensemble analysis: small weights from the predicted observations, then one pass.
module pk_analysis_ensemble
   use pk_analysis_gain, only: gain_type, solve_gain
   use pk_analysis_gram, only: gram_weights
   use pk_analysis_methods, only: methods
   use pk_analysis_reduction, only: leading_directions, sampled_rows, small_factor, tally_worst_loss
   use pk_analysis_whitening, only: observation_set
   use pk_linalg_dense, only: add_product, centred_rows, row_squares, scaled_columns, times
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_random, only: standard_normals, stream_type
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_update, only: block_rows, update_members, worth_threads
   use pk_parallel_team, only: team_type
   implicit none
   private
   public :: ensemble_weights, perturbations, apply_weights, apply_and_reduce

contains

   !> L and R such that the analysis is mean + inflation A + A L R, for forecast anomalies A.
   !> In the gain's terms, with S = inflation A / sqrt(m - 1), member i moves by
   !>
   !>    S V (c - sqrt(m - 1) diag(f) V^T e_i)
   !>
   !> where f is 1 - remaining (ETKF), absorbed / 2 (DEnKF) or absorbed (EnKF). The EnKF adds the
   !> gain times a draw from R, which makes this Torres (2010) eq. 51.
   subroutine ensemble_weights(predicted, set, method, inflation, noise, left, right, status, &
                               tallied)
      real(dp), intent(in) :: predicted(:, :), inflation
      type(observation_set), intent(in) :: set
      integer, intent(in) :: method
      real(dp), intent(in) :: noise(:, :)  !< from `perturbations`
      real(dp), allocatable, intent(out) :: left(:, :), right(:, :)
      type(status_type), intent(inout) :: status
      logical, intent(in), optional :: tallied  !< whether the status counts the shrinkage

      type(gain_type) :: gain
      real(dp), allocatable :: anomalies(:, :), removed(:)
      real(dp) :: root_m, rooted, plain
      integer :: m, j
      logical :: tallying

      m = size(predicted, 2)
      tallying = .false.
      if (present(tallied)) tallying = tallied
      rooted = methods(method)%rooted
      plain = methods(method)%plain
      call gram_weights(predicted, set, method, inflation, noise, left, status%tally%log_density)
      if (allocated(left)) then
         allocate (right(m, m), source=0.0_dp)
         do j = 1, m
            right(j, j) = 1
         end do
         if (tallying) call tally_shrinkage(inflation, left, status=status)
         return
      end if
      root_m = sqrt(real(m - 1, dp))
      allocate (anomalies, source=centred_rows(predicted))
      call solve_gain(set, anomalies*(inflation/root_m), &
                      set%values - (predicted(:, 1) - anomalies(:, 1)), gain, status)
      if (failed(status)) return

      removed = gain%absorbed*(rooted/(1 + gain%remaining) + plain)
      left = gain%directions*(inflation/root_m)
      right = spread(gain%shift, 2, m) - transpose(scaled_columns(gain%directions, root_m*removed))
      if (methods(method)%perturbs) then
         call add_product(right, 1.0_dp, gain%response, noise(:set%noisy, :), "TN")
      end if
      if (tallying) call tally_shrinkage(inflation, left, right, status)
   end subroutine ensemble_weights

   !> The weights multiply inflated anomalies by I + W, with W = L R' / inflation, where R' is R
   !> less its row means. The size of W tells what they take from a variable by chance alone.
   subroutine tally_shrinkage(inflation, left, right, status)
      real(dp), intent(in) :: inflation
      real(dp), contiguous, intent(in) :: left(:, :)
      real(dp), contiguous, intent(in), optional :: right(:, :)  !< by default the identity
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: centred(:, :)
      real(dp) :: trace, squares  ! of L R'
      integer :: m

      m = size(left, 1)
      if (.not. present(right)) then
         call trace_and_squares(centred_rows(left), trace, squares)
      else if (2*size(left, 2) >= m) then
         call trace_and_squares(times(left, centred_rows(right), "NN"), trace, squares)
      else  ! thin factors give both with no m x m matrix
         centred = centred_rows(right)
         trace = sum(left*transpose(centred))
         squares = sum(times(left, left, "TN")*times(centred, centred, "NT"))
      end if
      associate (tally => status%tally)
         tally%shrinkage = tally%shrinkage - trace/(inflation*(m - 1))
         tally%shrinkage_squares = tally%shrinkage_squares + squares/(inflation**2*(m - 1))
      end associate
   end subroutine tally_shrinkage

   !> The trace of a square matrix, and its squared Frobenius norm.
   pure subroutine trace_and_squares(a, trace, squares)
      real(dp), intent(in) :: a(:, :)
      real(dp), intent(out) :: trace, squares

      integer :: j

      trace = sum([(a(j, j), j=1, size(a, 1))])
      squares = sum(row_squares(a))
   end subroutine trace_and_squares

   !> Whitened observation noise, for the method that needs it. It is centred, so the mean gets the
   !> exact Kalman update, and its sample covariance stays unbiased.
   function perturbations(method, stream, p, m) result(noise)
      type(stream_type), intent(in) :: stream
      integer, intent(in) :: method, p, m
      real(dp), allocatable :: noise(:, :)

      integer :: first, last, j

      allocate (noise(merge(p, 0, methods(method)%perturbs), m))
      !$omp parallel do private(last, j) if (worth_threads(size(noise, 1), m))
      do first = 1, size(noise, 1), block_rows
         last = first + min(block_rows - 1, p - first)
         do j = 1, m
            call standard_normals(stream, j, first, noise(first:last, j))
         end do
         noise(first:last, :) = centred_rows(noise(first:last, :))
      end do
   end function perturbations

   !> X <- mean + keep A + A L R by the cheaper route: 4 n m r operations, or 2 n m^2.
   subroutine apply_weights(members, keep, left, right)
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), intent(in) :: keep
      real(dp), contiguous, intent(in) :: left(:, :), right(:, :)

      integer :: n, m, r

      n = size(members, 1)
      m = size(members, 2)
      r = size(left, 2)
      if (r == 0 .and. keep == 1) return
      if (2*r < m) then
         call update_members(n, m, members, keep, left, right)
      else
         call update_members(n, m, members, keep, times(left, right, "NN"))
      end if
   end subroutine apply_weights

   !> X <- X + A L R, and in the same pass a projection of the anomalies on their leading modes.
   !> Split R into its row means r and the rest, R'. The analysis anomalies are A T with
   !> T = I + L R', so with U their leading directions  X <- mean + A [L r | T U] [1 | U]^T.
   subroutine apply_and_reduce(team, members, left, right, modes, weights, kept, status)
      class(team_type), intent(in) :: team
      real(wp), contiguous, intent(inout) :: members(:, :)
      real(dp), contiguous, intent(in) :: left(:, :), right(:, :)
      integer, intent(in) :: modes
      real(wp), contiguous, intent(in) :: weights(:)
      real(dp), intent(inout) :: kept
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: factor(:, :), centred(:, :), leading(:, :), outer(:, :), inner(:, :)
      real(dp), allocatable :: forecast(:, :), analysed(:, :)
      integer :: m

      m = size(members, 2)
      if (modes >= min(team%total, m - 1)) then
         call apply_weights(members, 1.0_dp, left, right)
         return
      end if
      call small_factor(team, members, weights, .true., factor, status)
      if (failed(status)) return
      centred = centred_rows(right)
      call add_product(factor, 1.0_dp, times(factor, left, "NN"), centred, "NN")
      call leading_directions(team, factor, modes, leading, kept, status)
      if (failed(status)) return
      forecast = sampled_rows(team, members, .true.)
      analysed = forecast + times(times(forecast, left, "NN"), centred, "NN")
      call tally_worst_loss(team, row_squares(forecast), row_squares(analysed), &
                            row_squares(times(analysed, leading, "NN")), status)

      allocate (outer(m, size(leading, 2) + 1), inner(size(leading, 2) + 1, m))
      outer(:, 1) = matmul(left, sum(right, dim=2)/m)
      outer(:, 2:) = leading
      call add_product(outer(:, 2:), 1.0_dp, left, times(centred, leading, "NN"), "NN")
      inner(1, :) = 1
      inner(2:, :) = centred_rows(transpose(leading))
      call apply_weights(members, 0.0_dp, outer, inner)
   end subroutine apply_and_reduce

end module pk_analysis_ensemble
