!> The history of the RTS smoother, in a form whose backward pass inverts nothing.
!>
!> A step's forecast is its mean plus S f, where the coefficients f are independent with unit
!> variance. Its analysis moves their mean to `shift` and gives them the root `transform`. The next
!> step's coefficients are an orthogonal mixture of these and of the model's noise:
!>
!>    f - shift = onward f_next + rest e
!>
!> The unit errors e reach no later state, so no later observation changes them. Going backwards
!> only undoes those mixtures, which never magnify an error. The textbook gain divides by the
!> forecast covariance instead, and fails where that is singular or vague.
!>
!> A link is (n, 3n + 2): the analysis mean, `shift`, and then S, `onward` and `rest`, each padded
!> with zeros to n x n. pykalman900/smoothers/links.py has the same layout.
module pk_smoothers_links
   use pk_analysis_whitening, only: observation_set
   use pk_filters_hooks, only: advance_modes
   use pk_filters_matrix_hook, only: has_step, matrix_hook, multiply
   use pk_filters_rrsqrtkf, only: mode_weights
   use pk_filters_small_linear, only: is_moderate, is_small_state, small_weights
   use pk_linalg_dense, only: set_product, triangularize
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type
   use pk_parallel_hook, only: hook_type
   use pk_parallel_team, only: from_first, team_type
   implicit none
   private
   public :: join_link, analyse_link, smooth_backwards, smooth_with_lag

   integer, parameter, public :: mean_column = 1, shift_column = 2

contains

   !> Fills in a link's `onward` and `rest`, and the next one's S, which has n modes at most.
   subroutine join_link(team, model, step, state, variance, noise, transform, modes, link, next, &
                        next_modes, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step, modes
      real(wp), contiguous, intent(in) :: state(:), variance(:)  !< of the analysis, in own rows
      real(dp), contiguous, intent(in) :: noise(:, :)            !< a root of Q, whole
      real(dp), contiguous, intent(in) :: transform(:, :)        !< (n, n), padded likewise
      real(dp), contiguous, intent(inout) :: link(:, :), next(:, :)
      integer, intent(out) :: next_modes
      type(status_type), intent(inout) :: status

      ! The roots of the next forecast and of this step's coefficients, in the same unit errors.
      real(dp) :: both(team%total + modes, modes + size(noise, 2))
      real(dp) :: roots(team%total, team%total, 2)  ! of the analysis, and the model's image of it
      integer :: n, further

      n = team%total
      next_modes = min(size(both, 2), n)
      call set_product(roots(:, :, 1), 1.0_dp, link(:, 3:n + 2), transform, "NN")
      call advance_root(team, model, step, state, variance, roots(:, :modes, 1), &
                        roots(:, :modes, 2), status)
      if (failed(status)) return
      both(:n, :modes) = roots(:, :modes, 2)
      both(:n, modes + 1:) = noise
      both(n + 1:, :modes) = transform(:modes, :modes)
      both(n + 1:, modes + 1:) = 0
      if (size(both, 2) > n) call triangularize(both)
      call team%combine(from_first, size(both), both)

      further = min(size(both, 2) - next_modes, modes)
      if (next_modes < n) next(:, 3:n + 2) = 0
      if (further < n) link(:, n + 3:) = 0
      next(:, 3:next_modes + 2) = both(:n, :next_modes)
      link(:modes, n + 3:n + 2 + next_modes) = both(n + 1:, :next_modes)
      link(:modes, 2*n + 3:2*n + 2 + further) = both(n + 1:, n + 1:n + further)
   end subroutine join_link

   !> What the model's tangent makes of a whole root.
   subroutine advance_root(team, model, step, state, variance, root, moved, status)
      class(team_type), intent(in) :: team
      class(hook_type), intent(in) :: model
      integer, intent(in) :: step
      real(wp), contiguous, intent(in) :: state(:), variance(:)
      real(dp), contiguous, intent(inout) :: root(:, :)
      real(dp), contiguous, intent(out) :: moved(:, :)
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: own(:, :), forecast(:)
      integer :: i

      ! What an exact observation has left of a spread is rounding, and must not pass for real.
      do i = 1, size(variance)
         if (variance(i) == 0) root(team%before + i, :) = 0
      end do
      select type (model)
      type is (matrix_hook)
         if (is_small_state(team) .and. has_step(model, step)) then
            call multiply(model, step, root, moved)
            if (is_moderate(size(moved), moved)) return
         end if
      end select
      own = real(root(team%before + 1:team%before + size(state), :), wp)
      call advance_modes(team, model, step, state, own, forecast, status)
      if (.not. failed(status)) moved = team%whole(real(own, dp))
   end subroutine advance_root

   !> Sets a link's `shift`, and gives its transform. With no observations those are 0 and I.
   subroutine analyse_link(operator, step, state, set, modes, link, transform, status)
      class(hook_type), intent(in) :: operator
      integer, intent(in) :: step, modes
      real(wp), contiguous, intent(inout) :: state(:)  !< the forecast, in own rows
      type(observation_set), intent(inout) :: set
      real(dp), contiguous, intent(inout) :: link(:, :)
      real(dp), contiguous, intent(out) :: transform(:, :)
      type(status_type), intent(inout) :: status

      real(wp), allocatable :: own(:, :)
      real(dp), allocatable :: shift(:), corner(:, :)
      integer :: n, i

      n = size(link, 1)
      if (size(set%values) > 0 .and. is_small_state(set%team)) then
         select type (operator)
         type is (matrix_hook)
            if (is_done_small(operator)) return
         end select
      end if
      link(:, shift_column) = 0
      transform = 0
      do i = 1, modes
         transform(i, i) = 1
      end do
      if (size(set%values) == 0 .or. modes == 0) return
      own = real(link(set%team%before + 1:set%team%before + size(state), 3:modes + 2), wp)
      call mode_weights(operator, step, state, own, set, shift, corner, status)
      if (failed(status)) return
      link(:modes, shift_column) = shift
      transform(:modes, :modes) = corner

   contains

      logical function is_done_small(matrix) result(done)
         type(matrix_hook), intent(in) :: matrix

         real(dp) :: forecast(n, n + 1)

         forecast(:, :n) = link(:, 3:n + 2)
         forecast(:, n + 1) = state
         call small_weights(matrix, step, forecast, set, link(:, shift_column), transform, done)
         if (modes < n) transform(:, modes + 1:) = 0
      end function is_done_small

   end subroutine analyse_link

   !> Goes back through the links, and gives the moments of as many of the first as there is room
   !> for. `coefficients` and `error_root` are those of the step after the last, and
   !> come back as those of the first.
   subroutine smooth_backwards(links, coefficients, error_root, means, variances)
      real(dp), contiguous, intent(in) :: links(:, :, :)
      real(dp), contiguous, intent(inout) :: coefficients(:), error_root(:, :)
      real(dp), contiguous, intent(out) :: means(:, :), variances(:, :)

      real(dp), allocatable :: later(:, :), own(:, :), in_state(:, :)
      integer :: n, l, j

      ! Each of these has the mean in its first column, and the error's root after it.
      n = size(links, 1)
      allocate (later(n, n + 1), own(n, 2*n + 1), in_state(n, n + 1))
      later(:, 1) = coefficients
      later(:, 2:) = error_root
      do l = size(links, 3), 1, -1
         call set_product(own(:, :n + 1), 1.0_dp, links(:, n + 3:2*n + 2, l), later, "NN")
         own(:, n + 2:) = links(:, 2*n + 3:, l)
         call triangularize(own(:, 2:))
         later(:, 1) = links(:, shift_column, l) + own(:, 1)
         later(:, 2:) = own(:, 2:n + 1)
         if (l > size(means, 2)) cycle
         call set_product(in_state, 1.0_dp, links(:, 3:n + 2, l), own(:, :n + 1), "NN")
         means(:, l) = links(:, mean_column, l) + in_state(:, 1)
         variances(:, l) = in_state(:, 2)**2
         do j = 3, n + 1
            variances(:, l) = variances(:, l) + in_state(:, j)**2
         end do
      end do
      coefficients = later(:, 1)
      error_root = later(:, 2:)
   end subroutine smooth_backwards

   !> The moments of each of the first links, given the observations up to `lag` links later.
   !> `transforms` are those of these later links.
   subroutine smooth_with_lag(links, lag, transforms, means, variances)
      real(dp), contiguous, intent(in) :: links(:, :, :), transforms(:, :, :)
      integer, intent(in) :: lag
      real(dp), contiguous, intent(out) :: means(:, :), variances(:, :)

      real(dp), allocatable :: coefficients(:), error_root(:, :)
      integer :: l

      do l = 1, size(means, 2)
         coefficients = links(:, shift_column, l + lag)
         error_root = transforms(:, :, l)
         call smooth_backwards(links(:, :, l:l + lag - 1), coefficients, error_root, &
                               means(:, l:l), variances(:, l:l))
      end do
   end subroutine smooth_with_lag

end module pk_smoothers_links
