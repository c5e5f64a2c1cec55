!> The serial build: one process, of rank 0.
module parallel
   implicit none
   private
   public :: parallel_init, parallel_ranksize, parallel_finalize

   integer, public :: rank = 0, nproc = 1, ierror = 0

contains

   subroutine parallel_init()
      ierror = 0
   end subroutine parallel_init

   subroutine parallel_ranksize()
      rank = 0
      nproc = 1
   end subroutine parallel_ranksize

   subroutine parallel_finalize()
      ierror = 0
   end subroutine parallel_finalize

end module parallel
