!> The job that this process is a part of: its start, its end, and the roll call in between.
!>
!> Every call that needs all copies begins with a roll call. A copy that ends answers the next one
!> too, so a model that stops early cannot leave the others waiting.
!> The model has no variable to keep the job in, so this module does.
module pk_online_job
   use, intrinsic :: iso_c_binding, only: c_funloc, c_funptr, c_int
   use pk_api_arguments, only: finish, require
   use pk_api_ending, only: report
   use pk_linalg_status, only: bad_input, fail, failed, message_length, status_type
   use pk_online_copies, only: copies_type, divide_ranks, end_mpi, mpi_has_ended, on_mpi_end, &
                               start_mpi
   implicit none
   private
   public :: start_job, require_started, roll_call, conclude, warn

   !> What a rank can answer to a roll call.
   integer, parameter, public :: drawing = 1, correcting = 2, averaging = 3
   integer, parameter :: leaving = 0
   character(len=*), parameter :: routines(3) = [character(len=17) :: "pk_online_draw", &
                                                 "pk_online_correct", "pk_online_moments"]

   type(copies_type), public, protected :: copies
   integer, public, protected :: job_seed = 0
   logical :: has_started_mpi = .false.
   logical :: has_left = .false.  !< it answers no further roll call

   interface
      integer(c_int) function atexit(routine) bind(c)
         import :: c_funptr, c_int
         implicit none
         type(c_funptr), value, intent(in) :: routine
      end function atexit

      !> Unlike STOP it prints nothing, which every rank would.
      subroutine exit_with(code) bind(c, name="exit")
         import :: c_int
         implicit none
         integer(c_int), value, intent(in) :: code
      end subroutine exit_with
   end interface

contains

   subroutine start_job(ranks, seed, status, world)
      integer, intent(in) :: ranks, seed
      type(status_type), intent(inout) :: status
      integer, intent(in), optional :: world

      integer, allocatable :: seeds(:, :, :)
      logical :: is_new
      integer :: ignored

      call require(copies%members == 0, "it has been called already", status)
      if (failed(status)) return
      call start_mpi(is_new)
      if (is_new) has_started_mpi = .true.
      ignored = atexit(c_funloc(at_exit))
      call divide_ranks(ranks, copies, status, world)
      if (failed(status)) return
      call on_mpi_end(leave)
      ! One rank that stopped would wait for a roll call, and the rest of its copy for that rank.
      call require(ranks == 1 .or. .not. is_new, "a model on several ranks must call MPI_Init " &
                   //"before this, and MPI_Finalize at its end", status)
      job_seed = seed
      seeds = copies%everyones([seed])
      call require(all(seeds == seed), "seed must be the same on every rank", status)
   end subroutine start_job

   subroutine require_started(status)
      type(status_type), intent(inout) :: status

      call require(copies%members > 0, "call pk_online_start first", status)
      call require(.not. has_left, "MPI has ended. Call this before MPI_Finalize", status)
   end subroutine require_started

   !> All ranks must be in the same routine, for the same step, and peers have slices of one size.
   subroutine roll_call(purpose, l, n, status)
      integer, intent(in) :: purpose, l, n
      type(status_type), intent(inout) :: status

      character(len=message_length) :: message
      integer, allocatable :: answers(:, :, :)
      integer :: odd(2)

      call require_started(status)
      if (failed(status)) return
      answers = copies%everyones([purpose, l, n])
      call end_if_a_copy_is_lost(answers)
      associate (purposes => answers(1, :, :), steps => answers(2, :, :), sizes => answers(3, :, :))
         if (any(purposes /= purposes(1, 1) .or. steps /= steps(1, 1))) then
            odd = findloc(purposes /= purposes(1, 1) .or. steps /= steps(1, 1), .true.)
            write (message, "(a, i0, a)") "all copies must make the same calls, but member 1 is " &
               //"in "//call_named(answers(:, 1, 1))//", and member ", odd(1), " in " &
               //call_named(answers(:, odd(1), odd(2)))
            call fail(status, bad_input, message)
         else if (any(sizes /= spread(sizes(1, :), 1, copies%members)) .or. any(sizes < 0)) then
            call fail(status, bad_input, "n must not be negative, and all copies must have " &
                      //"the same n on the same rank of theirs")
         end if
      end associate
   end subroutine roll_call

   !> The routine that a rank's answer stands for, with its step, for a message.
   function call_named(answer)
      integer, intent(in) :: answer(3)
      character(len=:), allocatable :: call_named

      character(len=24) :: step

      step = ""
      if (answer(1) == correcting) write (step, "(a, i0)") " for step ", answer(2)
      call_named = trim(routines(answer(1)))//trim(step)
   end function call_named

   !> If some ranks are leaving while others wait, it says which, and ends the job.
   subroutine end_if_a_copy_is_lost(answers)
      integer, intent(in) :: answers(:, :, :)

      character(len=message_length) :: message
      integer :: gone(2), waiting(2)

      gone = findloc(answers(1, :, :) == leaving, .true.)
      waiting = findloc(answers(1, :, :) /= leaving, .true.)
      if (gone(1) == 0 .or. waiting(1) == 0) return
      write (message, "(a, i0, a)") "member ", gone(1), " has ended, while others wait for it in " &
         //call_named(answers(:, waiting(1), waiting(2)))//". Any message of its own is above."
      if (is_first()) call report("pykalman900", message)
      call copies%meet()
      call end_job()
   end subroutine end_if_a_copy_is_lost

   !> A process that leaves without ending MPI makes the launcher end all others. Unlike MPI_Abort,
   !> that lets it close its files. Inside `at_exit`, this replaces the code 0 of a plain STOP.
   subroutine end_job()
      has_left = .true.
      call exit_with(1)
   end subroutine end_job

   logical function is_first()
      is_first = copies%member <= 1 .and. copies%rank == 0
   end function is_first

   !> Answers the last roll call.
   subroutine leave()
      if (has_left) return
      has_left = .true.
      if (copies%members > 0) call end_if_a_copy_is_lost(copies%everyones([leaving, 0, 0]))
   end subroutine leave

   subroutine at_exit() bind(c, name="")
      character(len=message_length) :: message

      if (has_left) return
      if (mpi_has_ended()) return
      if (has_started_mpi) then
         call leave()
         call end_mpi()
      else if (copies%members > 0) then
         write (message, "(a, i0, a)") "member ", copies%member, " has ended without " &
            //"MPI_Finalize. Any message of its own is above."
         call report("pykalman900", message)
         call end_job()
      end if
   end subroutine at_exit

   !> Ends a routine. If the caller takes no status, a failure ends the job.
   subroutine conclude(routine, outcome, status, message, is_agreed)
      character(len=*), intent(in) :: routine
      type(status_type), intent(in) :: outcome
      integer, intent(out), optional :: status
      character(len=*), intent(out), optional :: message
      logical, intent(in), optional :: is_agreed  !< all ranks have this outcome, as by default

      character(len=message_length) :: text
      logical :: all_know
      integer :: code

      call finish(outcome, code, text)
      if (present(message)) message = text
      if (present(status)) status = code
      if (present(status) .or. code == 0) return

      all_know = .not. has_left
      if (present(is_agreed)) all_know = all_know .and. is_agreed
      if (is_first() .or. .not. all_know) call report(routine, text)
      if (all_know .and. copies%members > 0) call copies%meet()
      call end_job()
   end subroutine conclude

   !> For what every rank has found. One of them says it.
   subroutine warn(routine, message)
      character(len=*), intent(in) :: routine, message

      if (is_first()) call report(routine, "warning: "//message)
   end subroutine warn

end module pk_online_job
