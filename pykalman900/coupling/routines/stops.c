/* Linked into a user's model, so that its STOP returns to the caller and does not end Python.
 *
 * The linker's --wrap sends gfortran's STOP, ERROR STOP and CALL EXIT here. Inside a guarded call
 * they jump back over the model's own frames, and no others. Anywhere else they do as always.
 */
#include <pthread.h>
#include <setjmp.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>

typedef void routine_type(void *, void *, void *, void *, void *);

/* Python sets the first two, and reads and clears the last. */
routine_type *pykalman900_step_routine, *pykalman900_tangent_routine;
char pykalman900_stop_text[200];

static pthread_mutex_t text_lock = PTHREAD_MUTEX_INITIALIZER;
static _Thread_local jmp_buf *way_back;
static _Thread_local int level_at_entry;

int omp_get_level(void) __attribute__((weak));

static int openmp_level(void) { return omp_get_level ? omp_get_level() : 0; }

/* Returns 1 if the routine has reached a STOP. It need not have all five arguments. */
int pykalman900_call(routine_type *routine, void *a, void *b, void *c, void *d, void *e) {
    jmp_buf here;
    if (setjmp(here)) {
        way_back = NULL;
        return 1;
    }
    way_back = &here;
    level_at_entry = openmp_level();
    routine(a, b, c, d, e);
    way_back = NULL;
    return 0;
}

/* These two stand in for the user's routines, where the filter's Fortran calls them. */
void pykalman900_step(int *l, int *n, void *x, int *status) {
    if (pykalman900_call(pykalman900_step_routine, l, n, x, status, NULL)) *status = 1;
}

void pykalman900_tangent(int *l, int *n, void *x, void *dx, int *status) {
    if (pykalman900_call(pykalman900_tangent_routine, l, n, x, dx, status)) *status = 1;
}

/* It returns only if there is no way back: no thread can leave an OpenMP region by itself. */
static void go_back(const char *statement, const char *text, size_t length) {
    if (!way_back || openmp_level() != level_at_entry) return;
    pthread_mutex_lock(&text_lock);
    snprintf(pykalman900_stop_text, sizeof pykalman900_stop_text, "%s %.*s", statement,
             text ? (int)length : 0, text ? text : "");
    pthread_mutex_unlock(&text_lock);
    longjmp(*way_back, 1);
}

static void go_back_with_code(const char *statement, int code) {
    char digits[16];
    go_back(statement, digits, snprintf(digits, sizeof digits, "%d", code));
}

void __real__gfortran_stop_string(const char *, size_t, bool);
void __wrap__gfortran_stop_string(const char *text, size_t length, bool quiet) {
    go_back("STOP", text, length);
    __real__gfortran_stop_string(text, length, quiet);
}

void __real__gfortran_error_stop_string(const char *, size_t, bool);
void __wrap__gfortran_error_stop_string(const char *text, size_t length, bool quiet) {
    go_back("ERROR STOP", text, length);
    __real__gfortran_error_stop_string(text, length, quiet);
}

void __real__gfortran_stop_numeric(int, bool);
void __wrap__gfortran_stop_numeric(int code, bool quiet) {
    go_back_with_code("STOP", code);
    __real__gfortran_stop_numeric(code, quiet);
}

void __real__gfortran_error_stop_numeric(int, bool);
void __wrap__gfortran_error_stop_numeric(int code, bool quiet) {
    go_back_with_code("ERROR STOP", code);
    __real__gfortran_error_stop_numeric(code, quiet);
}

void __real__gfortran_exit_i4(int *);
void __wrap__gfortran_exit_i4(int *code) {
    go_back_with_code("EXIT", code ? *code : 0);
    __real__gfortran_exit_i4(code);
}
