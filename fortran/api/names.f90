!> Old programs write the names of options in any case.
module pk_api_names
   implicit none
   private
   public :: lower_case

contains

   pure function lower_case(name) result(lower)
      character(len=*), intent(in) :: name
      character(len=len(name)) :: lower

      integer :: i, letter

      lower = name
      do i = 1, len(name)
         letter = index("ABCDEFGHIJKLMNOPQRSTUVWXYZ", name(i:i))
         if (letter > 0) lower(i:i) = achar(iachar("a") + letter - 1)
      end do
   end function lower_case

end module pk_api_names
