#ifndef PK_BLAS_THREADS_H
#define PK_BLAS_THREADS_H

#include <stdbool.h>

/* Looks for the thread controls of the BLAS that `library`, a dlopen handle, links. */
void pk_find_blas_threads(void *library);
void pk_hold_blas(bool wanted);
void pk_release_blas(bool wanted);
bool pk_blas_is_serial(void);

#endif
