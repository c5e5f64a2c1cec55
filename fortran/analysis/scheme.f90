!> A whole ensemble analysis: inflation, the global or the local update, and rotation.
module pk_analysis_scheme
   use pk_analysis_ensemble, only: apply_and_reduce, apply_weights, ensemble_weights, perturbations
   use pk_analysis_inflation, only: adapted, factor_column, growth_column, inflation_type, &
                                    random_rotation, settle_spread
   use pk_analysis_local, only: analyse_locally
   use pk_analysis_localization, only: localization_type
   use pk_analysis_options, only: analysis_options_type
   use pk_analysis_places, only: places_type
   use pk_analysis_whitening, only: observation_set
   use pk_linalg_dense, only: centred_rows, row_squares
   use pk_linalg_kinds, only: dp, i8, wp
   use pk_linalg_random, only: observation_noise, rotation_draw, stream_type
   use pk_linalg_status, only: failed, status_type
   use pk_linalg_tall_sums, only: member_moments
   use pk_linalg_tall_update, only: update_members
   use pk_parallel_team, only: largest, summed
   implicit none
   private
   public :: make_scheme, analyse_members, finish_analysis

   type, public :: scheme_type
      type(analysis_options_type) :: options
      integer(i8) :: seed = 0
      type(inflation_type) :: inflation
      type(localization_type), allocatable :: localization
      integer :: modes = huge(1)            !< the anomalies are cut to this many, as in eq. 45
      real(wp), allocatable :: weights(:)   !< of the variables in that cut; may be empty
   end type scheme_type

contains

   !> The sites are (axes, observations), with any further rows that pk_analysis_localization
   !> describes. A global analysis has no axes.
   subroutine make_scheme(options, seed, places, sites, period, scheme)
      type(analysis_options_type), intent(in) :: options
      integer(i8), intent(in) :: seed
      type(places_type), intent(in) :: places
      real(dp), intent(in) :: sites(:, :), period(:)
      type(scheme_type), intent(out) :: scheme

      scheme%options = options
      scheme%seed = seed
      scheme%inflation = inflation_type(options%inflation, options%relaxation, options%adaptation)
      allocate (scheme%weights(0))
      if (size(period) == 0) return
      scheme%localization = localization_type(places, sites, period, options%radius, &
                                              options%vertical_radius, options%great_circle /= 0)
   end subroutine make_scheme

   !> `past` holds earlier ensembles, which a smoother updates too. `history` is (n, 2), or has no
   !> rows: see pk_analysis_inflation.  A failure of the analysis changes nothing.
   subroutine analyse_members(scheme, step, predicted, set, members, past, history, kept, status)
      type(scheme_type), intent(in) :: scheme
      integer, intent(in) :: step
      real(dp), intent(in) :: predicted(:, :)
      type(observation_set), intent(in) :: set
      real(wp), contiguous, intent(inout) :: members(:, :), past(:, :, :)
      real(dp), intent(inout) :: history(:, :), kept
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: noise(:, :), left(:, :), right(:, :)
      real(wp), allocatable :: mean(:), prior(:)
      real(dp) :: factor
      integer :: n, m, method, adapting, k
      logical :: reducing

      n = size(members, 1)
      m = size(members, 2)
      reducing = scheme%modes < min(set%team%total, m - 1)
      adapting = merge(size(history, 1), 0, scheme%inflation%adaptation > 0)
      if (size(history) > 0 .or. scheme%inflation%relaxation > 0) then
         allocate (mean(n), prior(n))
         call member_moments(members, mean, prior)
      end if
      method = scheme%options%method
      noise = perturbations(method, stream_type(scheme%seed, step, observation_noise), &
                            size(predicted, 1), m)

      if (allocated(scheme%localization)) then
         call analyse_locally(scheme%localization, method, scheme%inflation, predicted, &
                              set, noise, members, past, history(:adapting, factor_column), status)
      else
         factor = global_factor(scheme%inflation, predicted, set, history(:, factor_column))
         call ensemble_weights(predicted, set, method, factor, noise, left, right, status, &
                               tallied=.true.)
         if (failed(status)) return
         if (reducing .and. scheme%inflation%factor == 1 &
             .and. scheme%inflation%relaxation == 0) then
            call apply_and_reduce(set%team, members, left, right, scheme%modes, scheme%weights, &
                                  kept, status)
            reducing = .false.
         else
            call apply_weights(members, factor, left, right)
         end if
         do k = 1, size(past, 3)
            call apply_weights(past(:, :, k), 1.0_dp, left/factor, right)
         end do
         history(:adapting, factor_column) = factor
      end if
      if (failed(status)) return

      if (allocated(scheme%localization)) factor = typical_factor(scheme%inflation, set, history)
      call tally_innovations(predicted, set, factor, status)
      call finish_analysis(scheme, step, members, past, history, prior)
      if (reducing) then
         left = reshape([real(dp) ::], [m, 0])
         call apply_and_reduce(set%team, members, left, transpose(left), scheme%modes, &
                               scheme%weights, kept, status)
      end if
   end subroutine analyse_members

   !> What follows any analysis: the spread is settled against the forecast's, and members mixed.
   subroutine finish_analysis(scheme, step, members, past, history, prior)
      type(scheme_type), intent(in) :: scheme
      integer, intent(in) :: step
      real(wp), contiguous, intent(inout) :: members(:, :), past(:, :, :)
      real(dp), intent(inout) :: history(:, :)
      real(wp), intent(in), optional :: prior(:)

      real(dp), allocatable :: change(:, :)
      integer :: n, m, k, reported

      n = size(members, 1)
      m = size(members, 2)
      if (present(prior)) then
         ! A smoother needs to know what relaxation has done, since it tells nothing of the past.
         reported = merge(size(history, 1), 0, size(past) > 0 .and. scheme%inflation%relaxation > 0)
         call settle_spread(scheme%inflation, prior, members, history(:, growth_column), &
                            history(:reported, factor_column))
      end if
      if (scheme%options%rotate == 0) return
      change = random_rotation(stream_type(scheme%seed, step, rotation_draw), m)
      call update_members(n, m, members, 1.0_dp, change)
      do k = 1, size(past, 3)
         call update_members(n, m, past(:, :, k), 1.0_dp, change)
      end do
   end subroutine finish_analysis

   !> One factor to stand for those of all positions.
   real(dp) function typical_factor(inflation, set, history) result(factor)
      type(inflation_type), intent(in) :: inflation
      type(observation_set), intent(in) :: set
      real(dp), intent(in) :: history(:, :)

      factor = inflation%factor
      if (inflation%adaptation == 0) return
      factor = set%team%over(summed, sum(history(:, factor_column)))/set%team%total
   end function typical_factor

   !> How far the observations lay from their forecast, beside what the ensemble expected. A
   !> thousand of them tell that, and each counts as 4 deviations at most, since some are blunders.
   subroutine tally_innovations(predicted, set, factor, status)
      real(dp), intent(in) :: predicted(:, :), factor
      type(observation_set), intent(in) :: set
      type(status_type), intent(inout) :: status

      real(dp), allocatable :: anomalies(:, :), variance(:), expected(:), innovation(:)
      real(dp) :: misfit
      integer :: stride

      if (size(predicted, 1) == 0) return
      stride = size(predicted, 1)/1000 + 1
      anomalies = centred_rows(predicted(::stride, :))
      variance = factor**2*row_squares(anomalies)/(size(predicted, 2) - 1)
      expected = max(variance + set%deviation(::stride)**2, tiny(misfit))
      innovation = set%values(::stride) - (predicted(::stride, 1) - anomalies(:, 1))
      misfit = sum(min(innovation**2, 16*expected)/expected)/size(expected)
      associate (tally => status%tally)
         tally%analyses = tally%analyses + 1
         tally%observations = tally%observations + size(expected)
         tally%misfit = tally%misfit + misfit
         tally%misfit_squares = tally%misfit_squares + misfit**2
      end associate
   end subroutine tally_innovations

   real(dp) function global_factor(inflation, predicted, set, factors) result(factor)
      type(inflation_type), intent(in) :: inflation
      real(dp), intent(in) :: predicted(:, :), factors(:)
      type(observation_set), intent(in) :: set

      real(dp), allocatable :: anomalies(:, :)

      factor = inflation%factor
      if (inflation%adaptation == 0) return
      associate (rows => pack(set%order, set%deviation(set%order) > 0))
         allocate (anomalies, source=centred_rows(predicted(rows, :)))
         factor = adapted(inflation, set%team%over(largest, maxval(factors)), &
                          real(size(rows), dp), &
                          sum(((set%values(rows) - predicted(rows, 1) + anomalies(:, 1)) &
                               /set%deviation(rows))**2), &
                          sum(row_squares(anomalies)/set%deviation(rows)**2) &
                          /(size(predicted, 2) - 1))
      end associate
   end function global_factor

end module pk_analysis_scheme
