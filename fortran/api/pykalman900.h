/* Kalman filters for large models. docs/fortran.md describes the arguments.
 *
 * pk_dNAME works in double precision and pk_sNAME in single. Each returns 0, or else a status
 * below and a sentence in `message`, which holds PK_MESSAGE_SIZE characters or is NULL.
 * A member or a mode is contiguous: members[m][n]. A NULL tangent selects finite differences.
 * Hooks take pointers, so that the same routine serves Fortran.
 */
#ifndef PYKALMAN900_H
#define PYKALMAN900_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { PK_BAD_INPUT = 1, PK_NUMERICAL_FAILURE, PK_HOOK_FAILURE, PK_OUT_OF_MEMORY };
enum { PK_MESSAGE_SIZE = 321 };
enum { PK_VARIANCES = -1 }; /* for q: `noise` holds n variances */

static inline int pk_finish_(int status, const char *text, char *message) {
    int length = PK_MESSAGE_SIZE - 1;
    if (!message) return status;
    while (length > 0 && text[length - 1] == ' ') length--;
    message[length] = '\0';
    while (length-- > 0) message[length] = text[length];
    return status;
}

#define PK_LIST_(...) __VA_ARGS__
#define PK_INT_ const int *

/* Declares the Fortran 77 routine, and the C function that calls it. */
#define PK_ROUTINE_(name, parameters, types, arguments)       \
    void name##_(PK_LIST_ types, int *, char *);              \
    static inline int name(PK_LIST_ parameters, char *message) { \
        int status;                                           \
        const int flag[2] = {0, 1};                           \
        char text[PK_MESSAGE_SIZE];                           \
        (void)flag;                                           \
        name##_(PK_LIST_ arguments, &status, text);           \
        return pk_finish_(status, text, message);             \
    }

#define PK_DECLARE_(P, real)                                                                      \
    typedef void P##step(PK_INT_ l, PK_INT_ n, real *x, int *status);                             \
    typedef void P##step_tangent(PK_INT_ l, PK_INT_ n, const real *x, real *dx, int *status);     \
    typedef void P##observe(PK_INT_ l, PK_INT_ n, PK_INT_ p, const real *x, real *hx,             \
                            int *status);                                                         \
    typedef void P##observe_tangent(PK_INT_ l, PK_INT_ n, PK_INT_ p, const real *x,               \
                                    const real *dx, real *hdx, int *status);                      \
    PK_ROUTINE_(P##ekf_predict,                                                                   \
        (P##step *step, P##step_tangent *tangent, int l, int n, real *state, real *covariance,    \
         int q, const real *noise),                                                               \
        (P##step *, P##step_tangent *, PK_INT_, PK_INT_, PK_INT_, real *, real *, PK_INT_,        \
         const real *),                                                                           \
        (step, tangent, &flag[tangent != NULL], &l, &n, state, covariance, &q, noise))            \
    PK_ROUTINE_(P##ekf_correct,                                                                   \
        (P##observe *observe, P##observe_tangent *tangent, int l, int n, real *state,             \
         real *covariance, int p, const real *y, int r, const real *error),                       \
        (P##observe *, P##observe_tangent *, PK_INT_, PK_INT_, PK_INT_, real *, real *, PK_INT_,  \
         const real *, PK_INT_, const real *),                                                    \
        (observe, tangent, &flag[tangent != NULL], &l, &n, state, covariance, &p, y, &r, error))  \
    PK_ROUTINE_(P##rrsqrtkf_predict,                                                              \
        (P##step *step, P##step_tangent *tangent, int l, int n, real *state, int m, real *root,   \
         int *columns, int modes, int q, const real *noise),                                      \
        (P##step *, P##step_tangent *, PK_INT_, PK_INT_, PK_INT_, real *, PK_INT_, real *,        \
         int *, PK_INT_, PK_INT_, const real *),                                                  \
        (step, tangent, &flag[tangent != NULL], &l, &n, state, &m, root, columns, &modes, &q,     \
         noise))                                                                                  \
    PK_ROUTINE_(P##rrsqrtkf_correct,                                                              \
        (P##observe *observe, P##observe_tangent *tangent, int l, int n, real *state, int m,      \
         real *root, int *columns, int modes, int p, const real *y, int r, const real *error),    \
        (P##observe *, P##observe_tangent *, PK_INT_, PK_INT_, PK_INT_, real *, PK_INT_, real *,  \
         int *, PK_INT_, PK_INT_, const real *, PK_INT_, const real *),                           \
        (observe, tangent, &flag[tangent != NULL], &l, &n, state, &m, root, columns, &modes, &p,  \
         y, &r, error))                                                                           \
    PK_ROUTINE_(P##rrsqrtenkf_predict,                                                            \
        (P##step *step, int l, int n, int m, real *members, int modes, int seed, int q,           \
         const real *noise),                                                                      \
        (P##step *, PK_INT_, PK_INT_, PK_INT_, real *, PK_INT_, PK_INT_, PK_INT_, const real *),  \
        (step, &l, &n, &m, members, &modes, &seed, &q, noise))                                    \
    PK_ROUTINE_(P##rrsqrtenkf_correct,                                                            \
        (P##observe *observe, int l, int n, int m, real *members, int modes, int seed, int p,     \
         const real *y, int r, const real *error),                                                \
        (P##observe *, PK_INT_, PK_INT_, PK_INT_, real *, PK_INT_, PK_INT_, PK_INT_,              \
         const real *, PK_INT_, const real *),                                                    \
        (observe, &l, &n, &m, members, &modes, &seed, &p, y, &r, error))                          \
    PK_ROUTINE_(P##enkf_predict,                                                                  \
        (P##step *step, int l, int n, int m, real *members, int seed, int q, const real *noise),  \
        (P##step *, PK_INT_, PK_INT_, PK_INT_, real *, PK_INT_, PK_INT_, const real *),           \
        (step, &l, &n, &m, members, &seed, &q, noise))                                            \
    PK_ROUTINE_(P##enkf_correct,                                                                  \
        (P##observe *observe, int l, int n, int m, real *members, int seed, int p,                \
         const real *y, int r, const real *error),                                                \
        (P##observe *, PK_INT_, PK_INT_, PK_INT_, real *, PK_INT_, PK_INT_, const real *,         \
         PK_INT_, const real *),                                                                  \
        (observe, &l, &n, &m, members, &seed, &p, y, &r, error))                                  \
    PK_ROUTINE_(P##draw,                                                                          \
        (int n, const real *state, int m, real *members, int seed, int q, const real *noise),     \
        (PK_INT_, const real *, PK_INT_, real *, PK_INT_, PK_INT_, const real *),                 \
        (&n, state, &m, members, &seed, &q, noise))                                               \
    PK_ROUTINE_(P##moments,                                                                       \
        (int n, int m, const real *members, real *mean, real *variance),                          \
        (PK_INT_, PK_INT_, const real *, real *, real *),                                         \
        (&n, &m, members, mean, variance))

PK_DECLARE_(pk_d, double)
PK_DECLARE_(pk_s, float)

#ifdef __cplusplus
}
#endif

#endif
