!> The messages of the master-worker scheme.
!>
!> The first rank is the master: it holds the queue. Every rank, the master too, is a worker, and
!> keeps some rows of every column. A free worker takes a task, fetches its columns from all ranks,
!> and later stores the result back. So a rank must answer requests at all times: while it waits
!> for answers of its own and, by a second thread, while its hook runs.
module pk_parallel_mpi_exchange
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_funloc, c_funptr, c_int, c_intptr_t, &
                                          c_loc, c_null_ptr, c_ptr
   ! MPICH's module declares no routine that takes a buffer, so those cannot be listed.
   ! allow(use-all)
   use mpi
   use pk_linalg_kinds, only: wp
   use pk_parallel_mpi_messages, only: message_team, state_datatype
   implicit none
   private
   public :: open_exchange, close_exchange, next_task, move_columns, meet
   public :: start_answering, stop_answering

   integer, parameter, public :: fetch = 1, store = 2
   integer, parameter :: take = 3, give_up = 4, request_tag = 5  ! answers carry their kind as tag

   type, public :: exchange_type
      type(message_team) :: team
      real(wp), pointer, contiguous :: columns(:, :) => null()  !< this rank's rows
      integer :: task_size, next = 1  !< in columns; `next` counts on the master
      integer :: inbox(3), listening  !< a request: its kind, first column and number of columns
      integer :: answering = 0        !< 1 while the second thread is wanted
      integer(c_intptr_t) :: thread
   end type exchange_type

   ! POSIX threads, since a hook inside an OpenMP region would lose its own threads.
   interface
      integer(c_int) function pthread_create(thread, attributes, routine, argument) bind(c)
         import :: c_funptr, c_int, c_intptr_t, c_ptr
         implicit none
         integer(c_intptr_t), intent(out) :: thread
         type(c_ptr), value, intent(in) :: attributes, argument
         type(c_funptr), value, intent(in) :: routine
      end function pthread_create

      integer(c_int) function pthread_join(thread, outcome) bind(c)
         import :: c_int, c_intptr_t, c_ptr
         implicit none
         integer(c_intptr_t), value, intent(in) :: thread
         type(c_ptr), value, intent(in) :: outcome
      end function pthread_join

      integer(c_int) function usleep(microseconds) bind(c)
         import :: c_int
         implicit none
         integer(c_int), value, intent(in) :: microseconds
      end function usleep
   end interface

contains

   subroutine open_exchange(exchange, team, columns, task_size)
      type(exchange_type), target, intent(out) :: exchange
      type(message_team), intent(in) :: team
      real(wp), pointer, contiguous, intent(in) :: columns(:, :)
      integer, intent(in) :: task_size

      exchange%team = team
      exchange%columns => columns
      exchange%task_size = task_size
      call listen(exchange)
   end subroutine open_exchange

   !> Answers until all ranks are done. A collective call must come before the next exchange.
   subroutine close_exchange(exchange)
      type(exchange_type), target, intent(inout) :: exchange

      integer :: about(mpi_status_size), ierror

      call meet(exchange)
      call mpi_cancel(exchange%listening, ierror)
      call mpi_wait(exchange%listening, about, ierror)
   end subroutine close_exchange

   subroutine meet(exchange)
      type(exchange_type), target, intent(inout) :: exchange

      integer :: pending(1), ierror

      call mpi_ibarrier(exchange%team%comm, pending(1), ierror)
      call await(exchange, pending)
   end subroutine meet

   !> The first column of this rank's next task, or one past the last. A failure ends the queue.
   integer function next_task(exchange, has_failed) result(first)
      type(exchange_type), target, intent(inout) :: exchange
      logical, intent(in) :: has_failed

      integer, asynchronous :: request(3), answered
      integer :: pending(2), ierror

      request = merge(give_up, take, has_failed)
      call mpi_irecv(answered, 1, mpi_integer, 0, take, exchange%team%comm, pending(1), ierror)
      call mpi_isend(request, 3, mpi_integer, 0, request_tag, exchange%team%comm, pending(2), &
                     ierror)
      call await(exchange, pending)
      first = answered
   end function next_task

   !> Fetches `count` whole columns into `states`, or stores them from there.
   subroutine move_columns(exchange, way, first, count, states)
      type(exchange_type), target, intent(inout) :: exchange
      integer, intent(in) :: way, first, count
      real(wp), asynchronous, intent(inout) :: states(exchange%team%total, count)

      integer, asynchronous :: request(3)
      integer :: pending(0:2*exchange%team%size - 1), r, rows, ierror

      request = [way, first, count]
      pending = mpi_request_null
      associate (team => exchange%team)
         do r = 0, team%size - 1
            if (team%counts(r) == 0) cycle
            call mpi_type_vector(count, team%counts(r), team%total, state_datatype, rows, ierror)
            call mpi_type_commit(rows, ierror)
            if (way == fetch) then
               call mpi_irecv(states(team%starts(r) + 1, 1), 1, rows, r, way, team%comm, &
                              pending(2*r), ierror)
            else  ! synchronous, so that no rank leaves with a result still on its way to it
               call mpi_issend(states(team%starts(r) + 1, 1), 1, rows, r, way, team%comm, &
                               pending(2*r), ierror)
            end if
            call mpi_isend(request, 3, mpi_integer, r, request_tag, team%comm, pending(2*r + 1), &
                           ierror)
            call mpi_type_free(rows, ierror)
         end do
      end associate
      call await(exchange, pending)
   end subroutine move_columns

   !> Waits for this rank's own messages, and answers requests meanwhile.
   subroutine await(exchange, own)
      type(exchange_type), target, intent(inout) :: exchange
      integer, intent(in) :: own(:)

      integer :: pending(size(own) + 1), about(mpi_status_size), which, ierror

      pending(2:) = own
      do while (any(pending(2:) /= mpi_request_null))
         pending(1) = exchange%listening
         call mpi_waitany(size(pending), pending, which, about, ierror)
         if (which == 1) call answer(exchange, about(mpi_source))
      end do
   end subroutine await

   subroutine listen(exchange)
      type(exchange_type), target, intent(inout) :: exchange

      integer :: ierror

      call mpi_irecv(exchange%inbox, 3, mpi_integer, mpi_any_source, request_tag, &
                     exchange%team%comm, exchange%listening, ierror)
   end subroutine listen

   !> These calls block, but cannot hang: a worker posts its half before it asks.
   subroutine answer(exchange, worker)
      type(exchange_type), target, intent(inout) :: exchange
      integer, intent(in) :: worker

      integer :: about(mpi_status_size), past, ierror

      past = size(exchange%columns, 2) + 1
      associate (way => exchange%inbox(1), first => exchange%inbox(2), count => exchange%inbox(3), &
                 rows => size(exchange%columns, 1), comm => exchange%team%comm)
         select case (way)
         case (fetch)
            call mpi_send(exchange%columns(:, first:), rows*count, state_datatype, worker, way, &
                          comm, ierror)
         case (store)
            call mpi_recv(exchange%columns(:, first:), rows*count, state_datatype, worker, way, &
                          comm, about, ierror)
         case default
            if (way == give_up) exchange%next = past
            call mpi_send(exchange%next, 1, mpi_integer, worker, take, comm, ierror)
            exchange%next = min(exchange%next + exchange%task_size, past)
         end select
      end associate
      call listen(exchange)
   end subroutine answer

   !> If no thread can be had, requests wait for the hook to end. That is slower, but as right.
   subroutine start_answering(exchange)
      type(exchange_type), target, intent(inout) :: exchange

      exchange%answering = 1
      if (pthread_create(exchange%thread, c_null_ptr, c_funloc(keep_answering), c_loc(exchange)) &
          /= 0) exchange%answering = 0
   end subroutine start_answering

   subroutine stop_answering(exchange)
      type(exchange_type), target, intent(inout) :: exchange

      integer(c_int) :: ignored

      if (exchange%answering == 0) return
      !$omp atomic write seq_cst
      exchange%answering = 0
      ignored = pthread_join(exchange%thread, c_null_ptr)
   end subroutine stop_answering

   !> It sleeps between looks, since it shares the hook's core: longer as the hook takes longer.
   type(c_ptr) function keep_answering(address) bind(c, name="")
      type(c_ptr), value, intent(in) :: address

      integer, parameter :: shortest = 30, longest = 500  ! microseconds
      type(exchange_type), pointer :: exchange
      integer :: about(mpi_status_size), nap, wanted, ignored, ierror
      logical :: asked

      call c_f_pointer(address, exchange)
      keep_answering = c_null_ptr
      nap = shortest
      do
         !$omp atomic read seq_cst
         wanted = exchange%answering
         if (wanted == 0) return
         call mpi_test(exchange%listening, asked, about, ierror)
         if (asked) then
            call answer(exchange, about(mpi_source))
            nap = shortest
         else
            ignored = usleep(nap)
            nap = min(nap + 1 + nap/3, longest)
         end if
      end do
   end function keep_answering

end module pk_parallel_mpi_exchange
