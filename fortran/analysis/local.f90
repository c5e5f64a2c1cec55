!> The local analysis: each position has its own, with the error variances of the observations
!> divided by their weights. For the symmetric transform this is the LETKF.
!>
!> With Z the whitened local modes and C = I + Z Z^T, a variable with anomalies a loses
!> Z^T g(C) Z a, where g(c) is 1 / (c + sqrt(c)) for the ETKF, 1 / 2c for the DEnKF and 1 / c for
!> the EnKF. Where few variables share a position, the weights are never formed. Where many do, as
!> in a model's column, they are formed once and applied as a product. Exact, correlated or very
!> precise observations take the general gain instead.
module pk_analysis_local
   use pk_analysis_ensemble, only: ensemble_weights
   use pk_analysis_inflation, only: adapted, inflation_type
   use pk_analysis_localization, only: index_sites, index_type, localization_type, nearby, &
                                       search_type
   use pk_analysis_methods, only: methods
   use pk_analysis_whitening, only: observation_set, prepare_observations
   use pk_linalg_blas, only: dgemm, hold_blas, release_blas
   use pk_linalg_dense, only: centred_rows
   use pk_linalg_inverse_root, only: apply_functions, factor_shifts, largest_trace, shifted_type
   use pk_linalg_kinds, only: dp, rounding_noise, wp
   use pk_linalg_status, only: failed, status_type, tally_type
   use pk_linalg_tall_update, only: always
   use pk_parallel_team, only: largest, team_type
   implicit none
   private
   public :: analyse_locally

   integer, parameter :: strip = 8  !< variables that take the weights together

   !> What all positions share. Observations are columns here, in units of their error.
   type :: shared_type
      integer :: method
      type(index_type) :: index
      real(dp), allocatable :: modes(:, :), misfit(:), variance(:), noise(:, :)
      logical, allocatable :: plain(:)  !< neither exact nor correlated
   end type shared_type

   !> One position's analysis: the first q observations, and their factors or their weights.
   type :: local_type
      integer :: q
      real(dp) :: factor
      integer, allocatable :: which(:)
      real(dp), allocatable :: weights(:), z(:, :), misfit(:), gram(:, :), left(:, :), right(:, :)
      real(dp), allocatable :: changes(:, :)  !< see form_weights
      logical :: general
      type(shifted_type) :: shifted
   end type local_type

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
      real(dp), allocatable :: reached(:)  !< 1 for each observation that some variable is near

      allocate (reached(size(set%values)), source=0.0_dp)
      call share_observations(method, predicted, set, noise, shared)
      call index_sites(setup, shared%index)
      call hold_blas(always)
      ! Only the general gain can fail, so it is tried everywhere before anything is written.
      if (.not. (all(shared%plain) .and. sum(shared%misfit**2) <= huge(1.0_dp) &
                 .and. inflation%factor**2*sum(shared%variance) < largest_trace)) then
         call sweep(writing=.false.)
      end if
      call set%team%agree(status)
      if (.not. failed(status)) call sweep(writing=.true.)
      if (.not. failed(status) .and. size(reached) > 0) then
         call tally_local_shrinkage(shared, predicted, set, status%tally)
      end if
      call release_blas(always)
      call set%team%combine(largest, size(reached), reached)
      if (any(reached == 0)) status%tally%first_unreached = findloc(reached, 0.0_dp, dim=1)
      status%tally%unreached = status%tally%unreached + count(reached == 0)

   contains

      subroutine sweep(writing)
         logical, intent(in) :: writing

         integer :: g, earliest

         earliest = huge(earliest)
         !$omp parallel if (size(setup%places%starts) > 200)
         block
            type(local_type) :: local
            type(search_type) :: search
            type(status_type) :: outcome
            integer :: row, k

            allocate (local%which(size(set%values)), local%weights(size(set%values)))
            !$omp do schedule(dynamic, 64)
            do g = 1, size(setup%places%points, 2)
               call nearby(shared%index, setup%places%points(:, g), search, local%q, local%which, &
                           local%weights)
               if (local%q == 0 .or. failed(outcome)) cycle
               row = setup%places%rows(setup%places%starts(g))
               call choose_route(shared, inflation, factors(row:min(row, size(factors))), local)
               if (local%general) call solve_general(shared, predicted, set, local, outcome)
               if (failed(outcome)) then
                  !$omp critical (pk_local_failure)
                  if (g < earliest) status = outcome
                  earliest = min(g, earliest)
                  !$omp end critical (pk_local_failure)
               end if
               if (failed(outcome) .or. .not. writing) cycle
               do k = 1, local%q
                  if (reached(local%which(k)) > 0) cycle
                  !$omp atomic write
                  reached(local%which(k)) = 1
               end do
               if (.not. local%general) call factor_plain(shared, local)
               associate (starts => setup%places%starts)
                  call update_position(shared, local, &
                                       setup%places%rows(starts(g):starts(g + 1) - 1), members, &
                                       past, factors)
               end associate
            end do
            !$omp end do
         end block
         !$omp end parallel
      end subroutine sweep

   end subroutine analyse_locally

   !> As `tally_shrinkage`, for an analysis at the site of one observation. A variable that departs
   !> in one member alone shows a row of W.
   subroutine tally_local_shrinkage(shared, predicted, set, tally)
      type(shared_type), intent(in) :: shared
      real(dp), intent(in) :: predicted(:, :)
      type(observation_set), intent(in) :: set
      type(tally_type), intent(inout) :: tally

      type(local_type) :: local
      type(search_type) :: search
      type(status_type) :: outcome
      real(wp) :: probe(size(predicted, 2))
      integer :: p, m, j

      p = size(predicted, 1)
      m = size(predicted, 2)
      allocate (local%which(p), local%weights(p))
      call nearby(shared%index, shared%index%points(:, p/2 + 1), search, local%q, local%which, &
                  local%weights)
      call choose_route(shared, inflation_type(), [real(dp) ::], local)
      if (local%general) call solve_general(shared, predicted, set, local, outcome)
      if (.not. local%general) call factor_plain(shared, local)
      if (failed(outcome)) return  ! this analysis is only a gauge, and the real ones have passed
      do j = 1, m
         probe = 0
         probe(j) = 1
         call update_row(shared, local, 1.0_dp, probe)
         probe(j) = probe(j) - 1
         probe = probe - sum(probe)/m
         tally%shrinkage = tally%shrinkage - probe(j)/(m - 1)
         tally%shrinkage_squares = tally%shrinkage_squares + sum(probe**2)/(m - 1)
      end do
   end subroutine tally_local_shrinkage

   subroutine share_observations(method, predicted, set, noise, shared)
      integer, intent(in) :: method
      real(dp), intent(in) :: predicted(:, :), noise(:, :)
      type(observation_set), intent(in) :: set
      type(shared_type), intent(out) :: shared

      real(dp), allocatable :: anomalies(:, :), inverse(:)
      integer :: i

      shared%method = method
      shared%plain = set%deviation > 0 .and. .not. allocated(set%matrix)
      allocate (anomalies, source=centred_rows(predicted))
      inverse = merge(1/max(set%deviation, tiny(1.0_dp)), 0.0_dp, set%deviation > 0)
      shared%misfit = (set%values - (predicted(:, 1) - anomalies(:, 1)))*inverse
      shared%modes = transpose(anomalies)
      do i = 1, size(inverse)
         shared%modes(:, i) = shared%modes(:, i)*(inverse(i)/sqrt(size(predicted, 2) - 1.0_dp))
      end do
      shared%variance = sum(shared%modes**2, dim=1)
      shared%noise = transpose(noise)
   end subroutine share_observations

   pure subroutine choose_route(shared, inflation, earlier, local)
      type(shared_type), intent(in) :: shared
      type(inflation_type), intent(in) :: inflation
      real(dp), intent(in) :: earlier(:)  !< this position's factor, if the inflation adapts
      type(local_type), intent(inout) :: local

      real(dp) :: spread, misfit

      associate (which => local%which(:local%q), weights => local%weights(:local%q))
         spread = sum(weights*shared%variance(which))
         misfit = sum(weights*shared%misfit(which)**2)
         local%factor = inflation%factor
         if (size(earlier) > 0) then
            local%factor = adapted(inflation, earlier(1), &
                                   sum(weights, mask=shared%variance(which) > 0), misfit, spread)
         end if
         local%general = .not. (all(shared%plain(which)) .and. misfit <= huge(misfit) &
                                .and. local%factor**2*spread < largest_trace)
      end associate
   end subroutine choose_route

   subroutine solve_general(shared, predicted, set, local, status)
      type(shared_type), intent(in) :: shared
      real(dp), intent(in) :: predicted(:, :)
      type(observation_set), intent(in) :: set
      type(local_type), intent(inout) :: local
      type(status_type), intent(inout) :: status

      type(observation_set) :: near
      real(dp), allocatable :: error(:, :), noise(:, :)

      associate (q => local%q, which => local%which(:local%q), weights => local%weights(:local%q))
         if (allocated(set%matrix)) then
            error = set%matrix(which, which)/sqrt(spread(weights, 1, q)*spread(weights, 2, q))
         else
            error = reshape(set%deviation(which)**2/weights, [q, 1])
         end if
         call prepare_observations(team_type(), set%values(which), error, near, status)
         if (failed(status)) return
         near%magnitude = set%magnitude(which)
         near%state_size = set%state_size
         allocate (noise(0, 0))
         if (size(shared%noise) > 0) noise = transpose(shared%noise(:, which(near%order)))
         call ensemble_weights(predicted(which, :), near, shared%method, local%factor, noise, &
                               local%left, local%right, status)
         if (status%observation > 0) status%observation = which(status%observation)
      end associate
   end subroutine solve_general

   !> Factors the smaller of Z Z^T and Z^T Z. `z` holds Z^T.
   subroutine factor_plain(shared, local)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local

      integer :: m, q, k, i

      m = size(shared%modes, 1)
      q = local%q
      k = min(m, q)
      if (.not. allocated(local%z)) then
         allocate (local%z(m, 0), local%shifted%matrix(min(m, size(local%which)), &
                                                       min(m, size(local%which))))
      end if
      if (size(local%z, 2) < q) then
         deallocate (local%z)
         allocate (local%z(m, 2*q))
      end if
      local%weights(:q) = sqrt(local%weights(:q))
      local%misfit = shared%misfit(local%which(:q))*local%weights(:q)
      do i = 1, q
         local%z(:, i) = shared%modes(:, local%which(i))*(local%factor*local%weights(i))
      end do
      call dgemm(merge("T", "N", q <= m), merge("N", "T", q <= m), k, k, max(m, q), 1.0_dp, &
                 local%z, m, local%z, m, 0.0_dp, local%shifted%matrix, &
                 size(local%shifted%matrix, 1))
      if (q > m) local%gram = local%shifted%matrix
      call factor_shifts(local%shifted, k)
   end subroutine factor_plain

   !> All variables at one position.
   subroutine update_position(shared, local, variables, members, past, factors)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local
      integer, intent(in) :: variables(:)
      real(wp), contiguous, intent(inout) :: members(:, :), past(:, :, :)
      real(dp), intent(inout) :: factors(:)

      integer :: rows(strip), count, first, k
      logical :: as_product

      as_product = .false.
      if (.not. local%general) as_product = size(variables) > local%shifted%n + 1
      if (as_product) call form_weights(shared, local)
      do first = 1, size(variables), strip
         count = min(strip, size(variables) - first + 1)
         rows(:count) = variables(first:first + count - 1)
         call update_rows(local%factor, members)
         do k = 1, size(past, 3)
            call update_rows(1.0_dp, past(:, :, k))
         end do
         if (size(factors) > 0) factors(rows(:count)) = local%factor
      end do

   contains

      subroutine update_rows(factor, ensemble)
         real(dp), intent(in) :: factor
         real(wp), contiguous, intent(inout) :: ensemble(:, :)

         integer :: i

         if (as_product) then
            call apply_to_strip(local, factor, rows(:count), ensemble)
            return
         end if
         do i = 1, count
            call update_row(shared, local, factor, ensemble(rows(i), :))
         end do
      end subroutine update_rows

   end subroutine update_position

   !> The change is linear in Z a or, with more observations than members, in a itself. Column i of
   !> `changes` is the change for the i-th unit vector there.
   subroutine form_weights(shared, local)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local

      real(dp) :: unit(local%shifted%n)
      integer :: m, i

      m = size(shared%modes, 1)
      if (.not. allocated(local%changes)) allocate (local%changes(m, min(m, size(local%which))))
      do i = 1, size(unit)
         unit = 0
         unit(i) = 1
         call plain_change(shared, local, unit, local%changes(:, i))
      end do
   end subroutine form_weights

   !> The weights of `form_weights`, on a few variables at once. Those stay in registers.
   pure subroutine apply_to_strip(local, factor, rows, members)
      type(local_type), intent(in) :: local
      real(dp), intent(in) :: factor
      integer, intent(in) :: rows(:)
      real(wp), contiguous, intent(inout) :: members(:, :)

      real(dp) :: a(strip, size(members, 2)), b(strip, local%shifted%n), total(strip)
      integer :: m, n, i, j

      m = size(members, 2)
      n = size(rows)
      if (n < strip) a = 0
      total = 0
      do j = 1, m
         a(:n, j) = real(members(rows, j), dp) - members(rows, 1)
         total = total + a(:, j)
      end do
      total = total/m
      do j = 1, m
         a(:, j) = a(:, j) - total
      end do
      if (local%q <= m) then
         do i = 1, local%q
            call combine_columns(m, a, local%z(:, i), b(:, i))
         end do
      else
         b = a
      end if
      b = factor*b
      do j = 1, m
         call combine_columns(size(b, 2), b, local%changes(j, :), total)
         total = total + (factor - 1)*a(:, j)
         do i = 1, n
            members(rows(i), j) = members(rows(i), j) + real(total(i), wp)
         end do
      end do
   end subroutine apply_to_strip

   pure subroutine combine_columns(k, columns, weights, total)
      integer, intent(in) :: k
      real(dp), intent(in) :: columns(strip, k), weights(:)
      real(dp), intent(out) :: total(strip)

      real(dp) :: sums(strip)
      integer :: i, j

      sums = 0
      do j = 1, k
         !$omp simd
         do i = 1, strip
            sums(i) = sums(i) + columns(i, j)*weights(j)
         end do
      end do
      total = sums
   end subroutine combine_columns

   !> One variable's members. Their anomalies are multiplied by `factor` first.
   subroutine update_row(shared, local, factor, values)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local
      real(dp), intent(in) :: factor
      real(wp), intent(inout) :: values(:)

      real(dp) :: a(size(values)), change(size(values))

      a = real(values, dp) - values(1)
      a = a - sum(a)/size(a)
      if (local%general) then
         change = matmul(matmul(a, local%left), local%right)*(factor/local%factor)
         ! What an exact observation leaves of the spread is rounding, and must not pass for real.
         if (maxval(abs(factor*a + change - sum(change)/size(a))) &
             < rounding_noise*maxval(abs(a))) then
            values = real(values(1) - a(1) + sum(change)/size(a), wp)
            return
         end if
      else if (local%q <= size(a)) then
         call plain_change(shared, local, projected(local, factor*a), change)
      else
         call plain_change(shared, local, factor*a, change)
      end if
      values = values + real((factor - 1)*a + change, wp)
   end subroutine update_row

   !> `b` is Z a or, with more observations than members, a itself.
   subroutine plain_change(shared, local, b, change)
      type(shared_type), intent(in) :: shared
      type(local_type), intent(inout) :: local
      real(dp), intent(in) :: b(:)
      real(dp), intent(out) :: change(:)

      real(dp) :: solved(local%shifted%n), removed(local%shifted%n), gain(local%q)
      integer :: m, i

      m = size(change)
      call apply_functions(local%shifted, b, solved, removed)
      if (local%q <= m) then
         gain = solved
      else
         gain = projected(local, solved)
      end if
      gain = gain/sqrt(m - 1.0_dp)
      if (methods(shared%method)%rooted == 0) removed = methods(shared%method)%plain*solved
      change = dot_product(gain, local%misfit)
      do i = 1, size(removed)
         if (local%q <= m) then
            change = change - local%z(:, i)*removed(i)
         else
            change = change - local%gram(:, i)*removed(i)
         end if
      end do
      if (.not. methods(shared%method)%perturbs) return
      do i = 1, local%q
         change = change + shared%noise(:, local%which(i))*gain(i)
      end do
   end subroutine plain_change

   !> Z a
   function projected(local, a) result(b)
      type(local_type), intent(in) :: local
      real(dp), intent(in) :: a(size(local%z, 1))
      real(dp) :: b(local%q)

      real(dp) :: total
      integer :: i, j

      do i = 1, local%q
         total = 0
         !$omp simd reduction(+:total)
         do j = 1, size(a)
            total = total + local%z(j, i)*a(j)
         end do
         b(i) = total
      end do
   end function projected

end module pk_analysis_local
