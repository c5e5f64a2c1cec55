/* BLAS and LAPACK for the extension: each name forwards to the routine that SciPy has loaded, so
 * the package needs no BLAS of its own. Every argument of these routines is a pointer.
 */
#include <Python.h>
#include <dlfcn.h>
#include <pthread.h>

#include "../linalg/blas_threads.h"

#define LIST5(T) T a, T b, T c, T d, T e
#define LIST8(T) LIST5(T), T f, T g, T h
#define LIST9(T) LIST8(T), T i
#define LIST10(T) LIST9(T), T j
#define LIST11(T) LIST10(T), T k
#define LIST13(T) LIST11(T), T l, T m
#define LIST14(T) LIST13(T), T n
#define LIST19(T) LIST14(T), T o, T p, T q, T r, T s

#define ROUTINES(X)                                                                    \
    X(blas, dgemm, 13) X(blas, dsyrk, 10) X(blas, dtrsm, 11)                           \
    X(lapack, dgeqrf, 8) X(lapack, dorgqr, 9) X(lapack, dgesdd, 14)                    \
    X(lapack, dgejsv, 19) X(lapack, dpotrf, 5) X(lapack, dpstrf, 9)

#define FORWARD(library, name, count)                                                  \
    static void (*scipy_##name)(LIST##count(void *));                                  \
    __attribute__((visibility("hidden"))) void name##_(LIST##count(void *)) {          \
        scipy_##name(LIST##count());                                                   \
    }
ROUTINES(FORWARD)

static void *find(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyMapping_GetItemString(table, name) : NULL;
    void *routine = capsule ? PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)) : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(module);
    return routine;
}

/* A forked child would wait for ever for its parent's OpenMP threads, so they are ended first.
 * multiprocessing forks by default. The next parallel region starts them again.
 */
int omp_pause_resource_all(int kind);
static void end_openmp_threads(void) { omp_pause_resource_all(1 /* omp_pause_soft */); }

int pk_bind_scipy_blas(void) {
    pthread_atfork(end_openmp_threads, NULL, NULL);
#define BIND(library, name, count)                                                     \
    if (!(scipy_##name = find("scipy.linalg.cython_" #library, #name))) return -1;
    ROUTINES(BIND)

    Dl_info where;
    if (dladdr((void *)scipy_dgemm, &where)) {
        void *library = dlopen(where.dli_fname, RTLD_LAZY | RTLD_NOLOAD);
        if (library) pk_find_blas_threads(library);
    }
    return 0;
}
