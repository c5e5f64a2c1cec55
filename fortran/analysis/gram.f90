!> The ensemble weights when observations outnumber the members. One pass over the observations
!> gives G = Z^T Z, for the whitened modes Z, and the rest is of the ensemble's size.
!>
!> G has half the digits of Z, so this declines precise observations, and exact or correlated ones.
module pk_analysis_gram
   use pk_analysis_methods, only: methods
   use pk_analysis_whitening, only: has_exact, observation_set
   use pk_linalg_blas, only: dgemm, dsyrk, hold_blas, release_blas
   use pk_linalg_dense, only: centred_rows, mirror_lower, times
   use pk_linalg_inverse_root, only: apply_functions, factor_shifts, log_determinant, lost_share, &
                                     shifted_type
   use pk_linalg_kinds, only: dp
   use pk_linalg_tall_update, only: always, block_rows, worth_threads
   implicit none
   private
   public :: gram_weights, square_weights

contains

   !> The W of  mean + inflation A + A W, or nothing.
   subroutine gram_weights(predicted, set, method, inflation, noise, weights, log_density)
      real(dp), intent(in) :: predicted(:, :), inflation, noise(:, :)
      type(observation_set), intent(in) :: set
      integer, intent(in) :: method
      real(dp), allocatable, intent(out) :: weights(:, :)
      real(dp), intent(inout) :: log_density  !< of the observations, if the set wants it

      real(dp), parameter :: largest_norm = 1.0e5_dp
      type(shifted_type) :: shifted
      real(dp), allocatable :: sums(:, :)
      real(dp) :: solved(size(predicted, 2)), unused(size(predicted, 2)), least_cost
      integer :: m

      m = size(predicted, 2)
      if (size(predicted, 1) < m .or. has_exact(set) .or. allocated(set%root)) return
      sums = products(predicted, set, inflation/sqrt(m - 1.0_dp), noise)
      if (set%team%anywhere(.not. (sum(sums(:m, :m)**2) < largest_norm**2 &
                                   .and. sums(m + 1, m + 1) <= huge(sums)))) return
      call factor_shifts(sums(:m, :m), shifted)
      weights = square_weights(shifted, method, inflation, sums(:m, m + 1), sums(:m, m + 2:))
      call set%team%share(weights)
      if (.not. set%wants_density) return
      call apply_functions(shifted, sums(:m, m + 1), solved, unused)
      least_cost = sums(m + 1, m + 1) - dot_product(sums(:m, m + 1), solved)
      log_density = set%log_peak - (log_determinant(shifted) + least_cost)/2
   end subroutine gram_weights

   !> That W from the factors of C = I + G. The anomalies lose the method's share, and the members
   !> gain C^-1 Z^T (misfit + noise).
   function square_weights(shifted, method, inflation, of_misfit, of_noise) result(weights)
      type(shifted_type), intent(inout) :: shifted
      integer, intent(in) :: method
      real(dp), intent(in) :: inflation
      real(dp), intent(in) :: of_misfit(:)                !< Z^T misfit
      real(dp), contiguous, intent(in) :: of_noise(:, :)  !< Z^T noise, if the method perturbs
      real(dp), allocatable :: weights(:, :)

      real(dp) :: moved(size(of_misfit)), unused(size(of_misfit)), root_m
      integer :: j

      root_m = sqrt(size(of_misfit) - 1.0_dp)
      weights = -lost_share(shifted, methods(method)%rooted, methods(method)%plain)
      ! A method that perturbs loses I - C^-1, so the weights so far are C^-1 - I.
      if (methods(method)%perturbs) then
         weights = weights + (of_noise + times(weights, of_noise, "NN"))/root_m
      end if
      call apply_functions(shifted, of_misfit, moved, unused)
      moved = moved/root_m
      do j = 1, size(weights, 2)
         weights(:, j) = inflation*(weights(:, j) + moved)
      end do
   end function square_weights

   !> [Z d]^T [Z d noise], for the whitened misfit d. Threads do not change the order of the sums.
   function products(predicted, set, scale, noise) result(sums)
      real(dp), intent(in) :: predicted(:, :), scale, noise(:, :)
      type(observation_set), intent(in) :: set
      real(dp), allocatable :: sums(:, :)

      integer, parameter :: most_parts = 8
      real(dp), allocatable :: parts(:, :, :), z(:, :), draws(:, :)
      integer :: p, m, width, part, first, last, q, j

      p = size(predicted, 1)
      m = size(predicted, 2)
      width = m + 1 + merge(m, 0, size(noise) > 0)
      allocate (parts(m + 1, width, min(most_parts, (p - 1)/block_rows + 1)), source=0.0_dp)
      call hold_blas(always)
      !$omp parallel do private(z, draws, first, last, q, j) schedule(dynamic) &
      !$omp if (worth_threads(p, m))
      do part = 1, size(parts, 3)
         allocate (z(min(p, block_rows), m + 1))
         do first = 1 + (part - 1)*block_rows, p, size(parts, 3)*block_rows
            q = min(block_rows, p - first + 1)
            last = first + q - 1
            z(:q, :m) = centred_rows(predicted(first:last, :))
            z(:q, m + 1) = set%values(first:last) - (predicted(first:last, 1) - z(:q, 1))
            associate (inverse => 1/set%deviation(first:last))
               do j = 1, m + 1
                  z(:q, j) = z(:q, j)*inverse*merge(scale, 1.0_dp, j <= m)
               end do
            end associate
            call dsyrk("L", "T", m + 1, q, 1.0_dp, z, size(z, 1), 1.0_dp, parts(:, :, part), m + 1)
            if (size(noise) == 0) cycle
            draws = noise(first:last, :)
            call dgemm("T", "N", m, m, q, 1.0_dp, z, size(z, 1), draws, q, 1.0_dp, &
                       parts(:, m + 2:, part), m + 1)
         end do
         deallocate (z)
      end do
      call release_blas(always)
      sums = parts(:, :, 1)
      do part = 2, size(parts, 3)
         sums = sums + parts(:, :, part)
      end do
      call mirror_lower(sums(:, :m + 1))
   end function products

end module pk_analysis_gram
