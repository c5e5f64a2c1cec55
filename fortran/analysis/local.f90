!> The local analysis: each position has its own, with the error variances of the observations
!> divided by their weights. For the symmetric transform this is the LETKF.
module pk_analysis_local
   use pk_analysis_inflation, only: inflation_type
   use pk_analysis_localization, only: index_sites, index_type, localization_type, nearby, &
                                       search_type
   use pk_analysis_position, only: choose_gain, local_type, share_observations, shared_type, &
                                   solve_general, solve_plain, update_variables
   use pk_analysis_whitening, only: observation_set
   use pk_linalg_blas, only: hold_blas, release_blas
   use pk_linalg_inverse_root, only: largest_trace
   use pk_linalg_kinds, only: dp, wp
   use pk_linalg_status, only: failed, status_type, tally_type
   use pk_linalg_tall_update, only: always
   use pk_parallel_team, only: largest
   implicit none
   private
   public :: analyse_locally

   integer, parameter :: least_turns = 32  !< at taking positions, for threads to share them evenly

contains

   !> A variable that no observation reaches keeps every bit.  A failure changes nothing.
   subroutine analyse_locally(setup, method, inflation, predicted, set, noise, members, past, &
                              factors, status)
      type(localization_type), intent(in) :: setup
      integer, intent(in) :: method
      type(inflation_type), intent(in) :: inflation
      real(dp), intent(in) :: predicted(:, :), noise(:, :)
      type(observation_set), intent(in) :: set
      real(wp), contiguous, intent(inout) :: members(:, :), past(:, :, :)
      real(dp), intent(inout) :: factors(:)  !< of each variable, if the inflation adapts
      type(status_type), intent(inout) :: status

      type(shared_type) :: shared
      type(index_type) :: index
      real(dp), allocatable :: reached(:)  !< 1 for each observation that some variable is near

      allocate (reached(size(set%values)), source=0.0_dp)
      call share_observations(method, predicted, set, noise, shared)
      call index_sites(setup, index)
      call hold_blas(always)
      ! Only the general gain can fail, so it is tried everywhere before anything is written.
      if (.not. (all(shared%plain) .and. sum(shared%misfit**2) <= huge(1.0_dp) &
                 .and. inflation%factor**2*sum(shared%variance) < largest_trace)) then
         call sweep(writing=.false.)
      end if
      call set%team%agree(status)
      if (.not. failed(status)) call sweep(writing=.true.)
      if (.not. failed(status) .and. size(reached) > 0) then
         call tally_local_shrinkage(index, shared, predicted, set, status%tally)
      end if
      call release_blas(always)
      call set%team%combine(largest, size(reached), reached)
      if (any(reached == 0)) status%tally%first_unreached = findloc(reached, 0.0_dp, dim=1)
      status%tally%unreached = status%tally%unreached + count(reached == 0)

   contains

      subroutine sweep(writing)
         logical, intent(in) :: writing

         integer :: positions, position, earliest

         positions = size(setup%places%points, 2)
         earliest = huge(earliest)
         !$omp parallel if (size(members, 1) > 200)
         block
            type(local_type) :: local
            type(search_type) :: search
            type(status_type) :: outcome
            integer :: first, last, row

            allocate (local%which(size(set%values)), local%weights(size(set%values)))
            !$omp do schedule(dynamic, max(1, min(positions/least_turns, 256)))
            do position = 1, positions
               call nearby(index, setup%places%points(:, position), search, local%q, local%which, &
                           local%weights)
               if (local%q == 0 .or. failed(outcome)) cycle
               first = setup%places%starts(position)
               last = setup%places%starts(position + 1) - 1
               row = setup%places%rows(first)
               call choose_gain(shared, inflation, factors(row:min(row, size(factors))), local)
               if (local%general) call solve_general(shared, predicted, set, local, outcome)
               if (failed(outcome)) then
                  !$omp critical (pk_local_failure)
                  if (position < earliest) status = outcome
                  earliest = min(position, earliest)
                  !$omp end critical (pk_local_failure)
               else if (writing) then
                  call update_position(local, setup%places%rows(first:last))
               end if
            end do
            !$omp end do
         end block
         !$omp end parallel
      end subroutine sweep

      subroutine update_position(local, rows)
         type(local_type), intent(inout) :: local
         integer, contiguous, intent(in) :: rows(:)

         integer :: k

         do k = 1, local%q
            if (reached(local%which(k)) > 0) cycle
            !$omp atomic write
            reached(local%which(k)) = 1
         end do
         if (.not. local%general) call solve_plain(shared, size(rows)*(1 + size(past, 3)), local)
         call update_variables(shared, local, local%factor, rows, members)
         do k = 1, size(past, 3)
            call update_variables(shared, local, 1.0_dp, rows, past(:, :, k))
         end do
         if (size(factors) > 0) factors(rows) = local%factor
      end subroutine update_position

   end subroutine analyse_locally

   !> As `tally_shrinkage`, for an analysis at the site of one observation. A variable that departs
   !> in one member alone shows a row of W.
   subroutine tally_local_shrinkage(index, shared, predicted, set, tally)
      type(index_type), intent(in) :: index
      type(shared_type), intent(in) :: shared
      real(dp), intent(in) :: predicted(:, :)
      type(observation_set), intent(in) :: set
      type(tally_type), intent(inout) :: tally

      type(local_type) :: local
      type(search_type) :: search
      type(status_type) :: outcome
      real(wp), allocatable :: probes(:, :)
      integer :: p, m, j

      p = size(predicted, 1)
      m = size(predicted, 2)
      allocate (local%which(p), local%weights(p))
      call nearby(index, index%points(:, p/2 + 1), search, local%q, local%which, &
                  local%weights)
      call choose_gain(shared, inflation_type(), [real(dp) ::], local)
      if (local%general) call solve_general(shared, predicted, set, local, outcome)
      if (.not. local%general) call solve_plain(shared, m, local)
      if (failed(outcome)) return  ! this analysis is only a gauge, and the real ones have passed
      allocate (probes(m, m), source=0.0_wp)
      do j = 1, m
         probes(j, j) = 1
      end do
      call update_variables(shared, local, 1.0_dp, [(j, j=1, m)], probes)
      do j = 1, m
         probes(j, j) = probes(j, j) - 1
         probes(j, :) = probes(j, :) - sum(probes(j, :))/m
         tally%shrinkage = tally%shrinkage - probes(j, j)/(m - 1)
         tally%shrinkage_squares = tally%shrinkage_squares + sum(probes(j, :)**2)/(m - 1)
      end do
   end subroutine tally_local_shrinkage

end module pk_analysis_local
