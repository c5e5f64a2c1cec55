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
    X(blas, dtrsm, 11) X(lapack, dgeqrf, 8) X(lapack, dorgqr, 9) X(lapack, dgesdd, 14) \
    X(lapack, dgejsv, 19) X(lapack, dpstrf, 9)
#define SHARED_ROUTINES(X) X(blas, dgemm, 13) X(blas, dsyrk, 10) X(lapack, dpotrf, 5)
#define HIDDEN __attribute__((visibility("hidden")))

#define FORWARD(library, name, count)                                                  \
    static void (*scipy_##name)(LIST##count(void *));                                  \
    HIDDEN void name##_(LIST##count(void *)) {                                         \
        scipy_##name(LIST##count());                                                   \
    }
ROUTINES(FORWARD)

/* The wheels of NumPy and SciPy each bring an OpenBLAS, whose threads spin after a call and slow the
 * other's. Users' hooks use NumPy's, so the large products do too. It counts in 64 bits.
 */
#define DECLARE(library, name, count) \
    static void (*scipy_##name)(LIST##count(void *)), (*numpy_##name)(LIST##count(void *));
SHARED_ROUTINES(DECLARE)
#define AS_INT(x) (*(int *)x)
#define WIDE(x) &(int64_t){AS_INT(x)}
int omp_in_parallel(void);

/* As is_small in dense.f90: below this, BLAS is held to one thread. */
static bool is_large(void *m, void *n, void *k) {
    return (double)AS_INT(m) * AS_INT(n) * AS_INT(k) >= 2e8 && !omp_in_parallel();
}

HIDDEN void dgemm_(LIST13(void *)) {
    if (numpy_dgemm && is_large(c, d, e))
        numpy_dgemm(a, b, WIDE(c), WIDE(d), WIDE(e), f, g, WIDE(h), i, WIDE(j), k, l, WIDE(m));
    else
        scipy_dgemm(LIST13());
}

HIDDEN void dsyrk_(LIST10(void *)) {
    if (numpy_dsyrk && is_large(c, c, d))
        numpy_dsyrk(a, b, WIDE(c), WIDE(d), e, f, WIDE(g), h, i, WIDE(j));
    else
        scipy_dsyrk(LIST10());
}

HIDDEN void dpotrf_(LIST5(void *)) {
    int64_t info;
    if (numpy_dpotrf && is_large(b, b, &(int){AS_INT(b) / 3})) {
        numpy_dpotrf(a, WIDE(b), c, WIDE(d), &info);
        AS_INT(e) = (int)info;
    } else {
        scipy_dpotrf(LIST5());
    }
}

static void bind_numpy_blas(void) {
    PyObject *module = PyImport_ImportModule("numpy._core._multiarray_umath");
    PyObject *file = module ? PyModule_GetFilenameObject(module) : NULL;
    const char *path = file ? PyUnicode_AsUTF8(file) : NULL;
    void *numpy = path ? dlopen(path, RTLD_LAZY | RTLD_NOLOAD) : NULL;
#define SHARE(library, name, count) numpy_##name = dlsym(numpy, "scipy_" #name "_64_");
    if (numpy) {
        SHARED_ROUTINES(SHARE)
    }
    PyErr_Clear();
    Py_XDECREF(file);
    Py_XDECREF(module);
}

static int refuse_wide_integers(void) {
    PyErr_SetString(PyExc_ImportError,
                    "this SciPy uses a BLAS with 64-bit integers (ILP64), and pykalman900 needs "
                    "32-bit ones. Install SciPy's usual build: pip install --force-reinstall scipy");
    return -1;
}

static void *find(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyMapping_GetItemString(table, name) : NULL;
    const char *signature = capsule ? PyCapsule_GetName(capsule) : NULL;
    void *routine = signature ? PyCapsule_GetPointer(capsule, signature) : NULL;
    if (routine && (strstr(signature, "int64") || strstr(signature, "long"))) {
        refuse_wide_integers();
        routine = NULL;
    }
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(module);
    return routine;
}

/* Our Fortran passes 32-bit integers, and a BLAS that takes 64 would overrun them. The signature
 * may hide the width behind a type's name, so LAPACK is also asked to write its version.
 */
static int check_integer_width(void) {
    void (*ilaver)(void *, void *, void *) = find("scipy.linalg.cython_lapack", "ilaver");
    if (!ilaver) return -1;
    int32_t version[3][2] = {{-1, -1}, {-1, -1}, {-1, -1}};
    ilaver(version[0], version[1], version[2]);
    if (version[0][1] == -1) return 0;
    return refuse_wide_integers();
}

/* A forked child would wait for ever for its parent's OpenMP threads, so they are ended first.
 * multiprocessing forks by default. The next parallel region starts them again.
 */
int omp_pause_resource_all(int kind);
static void end_openmp_threads(void) { omp_pause_resource_all(1 /* omp_pause_soft */); }

int pk_bind_scipy_blas(void) {
    if (check_integer_width() < 0) return -1;
    pthread_atfork(end_openmp_threads, NULL, NULL);
#define BIND(library, name, count)                                                     \
    if (!(scipy_##name = find("scipy.linalg.cython_" #library, #name))) return -1;
    ROUTINES(BIND)
    SHARED_ROUTINES(BIND)
    bind_numpy_blas();

    Dl_info where;
    if (dladdr((void *)scipy_dgemm, &where)) {
        void *library = dlopen(where.dli_fname, RTLD_LAZY | RTLD_NOLOAD);
        if (library) pk_find_blas_threads(library);
    }
    return 0;
}
