/* Keeps one layer of threads: a threaded BLAS inside OpenMP is up to three times slower.
 *
 * The thread count belongs to the process, so holds are counted under a lock. A BLAS that is not
 * listed here is left alone: MKL, and any BLAS built on OpenMP, go serial by themselves.
 */
#define _GNU_SOURCE
#include "blas_threads.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stddef.h>

static const char *const controls[][2] = {
    {"scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"},
    {"openblas_get_num_threads", "openblas_set_num_threads"},
    {"flexiblas_get_num_threads", "flexiblas_set_num_threads"},
};

static int (*get_threads)(void);
static void (*set_threads)(int);
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int holds, threads_before;

void pk_find_blas_threads(void *library) {
    for (size_t i = 0; i < sizeof controls / sizeof *controls && !set_threads; i++) {
        get_threads = (int (*)(void))dlsym(library, controls[i][0]);
        if (get_threads) set_threads = (void (*)(int))dlsym(library, controls[i][1]);
    }
}

#ifdef PK_SYSTEM_BLAS
__attribute__((constructor)) static void find_linked_blas(void) {
    pk_find_blas_threads(RTLD_DEFAULT);
}
#endif

void pk_hold_blas(bool wanted) {
    if (!wanted || !set_threads) return;
    pthread_mutex_lock(&lock);
    if (holds++ == 0) {
        threads_before = get_threads();
        if (threads_before > 1) set_threads(1);
    }
    pthread_mutex_unlock(&lock);
}

/* A count of one is never written back: it may be the other precision's hold, since ended. */
void pk_release_blas(bool wanted) {
    if (!wanted || !set_threads) return;
    pthread_mutex_lock(&lock);
    if (--holds == 0 && threads_before > 1) set_threads(threads_before);
    pthread_mutex_unlock(&lock);
}

/* Whether the user, or a hold, has put BLAS on one thread. */
bool pk_blas_is_serial(void) { return get_threads && get_threads() == 1; }
