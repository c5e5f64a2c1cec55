/* The functions of pykalman900.h in one precision. Each calls the routine for Fortran 77 of the
 * same name, and turns its message into a C string.
 */
#include "pykalman900.h"

#include <string.h>

#ifdef PK_SINGLE
#define PK(name) pk_s##name
typedef float real;
#else
#define PK(name) pk_d##name
typedef double real;
#endif

typedef PK(options) options_type;
typedef const int *number;

_Static_assert(sizeof(options_type) <= 64 * sizeof(double), "Fortran 77 keeps 64 numbers");

/* How a routine for Fortran 77 has ended. Its text is padded with blanks. */
typedef struct {
    int status;
    char text[PK_MESSAGE_SIZE - 1];
} outcome_type;

static int finish(const outcome_type *outcome, char *message) {
    size_t length = sizeof outcome->text;
    if (!message) return outcome->status;
    while (length > 0 && outcome->text[length - 1] == ' ') length--;
    memcpy(message, outcome->text, length);
    message[length] = '\0';
    return outcome->status;
}

void PK(options_init_)(options_type *);

void PK(options_init)(options_type *options) { PK(options_init_)(options); }

void PK(ensemble_draw_)(options_type *, number, const real *, number, real *, number, number,
                        const real *, int *, char *);

int PK(ensemble_draw)(options_type *options, int n, const real *state, int m, real *members,
                      int seed, int q, const real *noise, char *message) {
    outcome_type outcome;
    PK(ensemble_draw_)(options, &n, state, &m, members, &seed, &q, noise, &outcome.status,
                       outcome.text);
    return finish(&outcome, message);
}

void PK(ensemble_predict_)(options_type *, PK(step_with) *, number, number, number, real *, number,
                           number, const real *, int *, char *);

int PK(ensemble_predict)(options_type *options, PK(step_with) *step, int l, int n, int m,
                         real *members, int seed, int q, const real *noise, char *message) {
    outcome_type outcome;
    PK(ensemble_predict_)(options, step, &l, &n, &m, members, &seed, &q, noise, &outcome.status,
                          outcome.text);
    return finish(&outcome, message);
}

void PK(ensemble_correct_)(options_type *, PK(observe_with) *, number, number, number, real *,
                           number, number, const real *, number, const real *, int *, char *);

int PK(ensemble_correct)(options_type *options, PK(observe_with) *observe, int l, int n, int m,
                         real *members, int seed, int p, const real *y, int r, const real *error,
                         char *message) {
    outcome_type outcome;
    PK(ensemble_correct_)(options, observe, &l, &n, &m, members, &seed, &p, y, &r, error,
                          &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(moments_)(number, number, const real *, real *, real *, int *, char *);

int PK(moments)(int n, int m, const real *members, real *mean, real *variance, char *message) {
    outcome_type outcome;
    PK(moments_)(&n, &m, members, mean, variance, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(ekf_predict_with_)(options_type *, PK(step_with) *, PK(step_tangent_with) *, number, number,
                           number, real *, number, real *, number, const real *, int *, char *);

int PK(ekf_predict_with)(options_type *options, PK(step_with) *step, PK(step_tangent_with) *tangent,
                         int l, int n, real *state, int total, real *covariance, int q,
                         const real *noise, char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(ekf_predict_with_)(options, step, tangent, &use_tangent, &l, &n, state, &total, covariance,
                          &q, noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(ekf_correct_with_)(options_type *, PK(observe_with) *, PK(observe_tangent_with) *, number,
                           number, number, real *, number, real *, number, const real *, number,
                           const real *, int *, char *);

int PK(ekf_correct_with)(options_type *options, PK(observe_with) *observe,
                         PK(observe_tangent_with) *tangent, int l, int n, real *state, int total,
                         real *covariance, int p, const real *y, int r, const real *error,
                         char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(ekf_correct_with_)(options, observe, tangent, &use_tangent, &l, &n, state, &total,
                          covariance, &p, y, &r, error, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(rrsqrtkf_predict_with_)(options_type *, PK(step_with) *, PK(step_tangent_with) *, number,
                                number, number, real *, number, real *, int *, number, number,
                                const real *, int *, char *);

int PK(rrsqrtkf_predict_with)(options_type *options, PK(step_with) *step,
                              PK(step_tangent_with) *tangent, int l, int n, real *state, int m,
                              real *root, int *columns, int modes, int q, const real *noise,
                              char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(rrsqrtkf_predict_with_)(options, step, tangent, &use_tangent, &l, &n, state, &m, root,
                               columns, &modes, &q, noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(rrsqrtkf_correct_with_)(options_type *, PK(observe_with) *, PK(observe_tangent_with) *,
                                number, number, number, real *, number, real *, int *, number,
                                number, const real *, number, const real *, int *, char *);

int PK(rrsqrtkf_correct_with)(options_type *options, PK(observe_with) *observe,
                              PK(observe_tangent_with) *tangent, int l, int n, real *state, int m,
                              real *root, int *columns, int modes, int p, const real *y, int r,
                              const real *error, char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(rrsqrtkf_correct_with_)(options, observe, tangent, &use_tangent, &l, &n, state, &m, root,
                               columns, &modes, &p, y, &r, error, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(rows_)(options_type *, number, int *, int *, int *, char *);

int PK(rows)(options_type *options, int total, int *first, int *n, char *message) {
    int top, bottom;
    outcome_type outcome;
    PK(rows_)(options, &total, &top, &bottom, &outcome.status, outcome.text);
    *first = top - 1;
    *n = bottom - *first;
    return finish(&outcome, message);
}

void PK(gather_)(options_type *, number, number, const real *, number, real *, int *, char *);

int PK(gather)(options_type *options, int n, int m, const real *own, int total, real *whole,
               char *message) {
    outcome_type outcome;
    PK(gather_)(options, &n, &m, own, &total, whole, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(ekf_predict_)(PK(step) *, PK(step_tangent) *, number, number, number, real *, real *,
                      number, const real *, int *, char *);

int PK(ekf_predict)(PK(step) *step, PK(step_tangent) *tangent, int l, int n, real *state,
                    real *covariance, int q, const real *noise, char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(ekf_predict_)(step, tangent, &use_tangent, &l, &n, state, covariance, &q, noise,
                     &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(ekf_correct_)(PK(observe) *, PK(observe_tangent) *, number, number, number, real *, real *,
                      number, const real *, number, const real *, int *, char *);

int PK(ekf_correct)(PK(observe) *observe, PK(observe_tangent) *tangent, int l, int n, real *state,
                    real *covariance, int p, const real *y, int r, const real *error,
                    char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(ekf_correct_)(observe, tangent, &use_tangent, &l, &n, state, covariance, &p, y, &r, error,
                     &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(rrsqrtkf_predict_)(PK(step) *, PK(step_tangent) *, number, number, number, real *, number,
                           real *, int *, number, number, const real *, int *, char *);

int PK(rrsqrtkf_predict)(PK(step) *step, PK(step_tangent) *tangent, int l, int n, real *state,
                         int m, real *root, int *columns, int modes, int q, const real *noise,
                         char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(rrsqrtkf_predict_)(step, tangent, &use_tangent, &l, &n, state, &m, root, columns, &modes, &q,
                          noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(rrsqrtkf_correct_)(PK(observe) *, PK(observe_tangent) *, number, number, number, real *,
                           number, real *, int *, number, number, const real *, number,
                           const real *, int *, char *);

int PK(rrsqrtkf_correct)(PK(observe) *observe, PK(observe_tangent) *tangent, int l, int n,
                         real *state, int m, real *root, int *columns, int modes, int p,
                         const real *y, int r, const real *error, char *message) {
    const int use_tangent = tangent != NULL;
    outcome_type outcome;
    PK(rrsqrtkf_correct_)(observe, tangent, &use_tangent, &l, &n, state, &m, root, columns, &modes,
                          &p, y, &r, error, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(draw_)(number, const real *, number, real *, number, number, const real *, int *, char *);

int PK(draw)(int n, const real *state, int m, real *members, int seed, int q, const real *noise,
             char *message) {
    outcome_type outcome;
    PK(draw_)(&n, state, &m, members, &seed, &q, noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(enkf_predict_)(PK(step) *, number, number, number, real *, number, number, const real *,
                       int *, char *);

int PK(enkf_predict)(PK(step) *step, int l, int n, int m, real *members, int seed, int q,
                     const real *noise, char *message) {
    outcome_type outcome;
    PK(enkf_predict_)(step, &l, &n, &m, members, &seed, &q, noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(enkf_correct_)(PK(observe) *, number, number, number, real *, number, number, const real *,
                       number, const real *, int *, char *);

int PK(enkf_correct)(PK(observe) *observe, int l, int n, int m, real *members, int seed, int p,
                     const real *y, int r, const real *error, char *message) {
    outcome_type outcome;
    PK(enkf_correct_)(observe, &l, &n, &m, members, &seed, &p, y, &r, error, &outcome.status,
                      outcome.text);
    return finish(&outcome, message);
}

void PK(rrsqrtenkf_predict_)(PK(step) *, number, number, number, real *, number, number, number,
                             const real *, int *, char *);

int PK(rrsqrtenkf_predict)(PK(step) *step, int l, int n, int m, real *members, int modes, int seed,
                           int q, const real *noise, char *message) {
    outcome_type outcome;
    PK(rrsqrtenkf_predict_)(step, &l, &n, &m, members, &modes, &seed, &q, noise, &outcome.status,
                            outcome.text);
    return finish(&outcome, message);
}

void PK(rrsqrtenkf_correct_)(PK(observe) *, number, number, number, real *, number, number, number,
                             const real *, number, const real *, int *, char *);

int PK(rrsqrtenkf_correct)(PK(observe) *observe, int l, int n, int m, real *members, int modes,
                           int seed, int p, const real *y, int r, const real *error,
                           char *message) {
    outcome_type outcome;
    PK(rrsqrtenkf_correct_)(observe, &l, &n, &m, members, &modes, &seed, &p, y, &r, error,
                            &outcome.status, outcome.text);
    return finish(&outcome, message);
}

#ifdef PK_MPI
void PK(online_start_)(options_type *, number, number, int *, int *, int *, int *, char *);

int PK(online_start)(options_type *options, int ranks, int seed, int *member, int *members,
                     int *comm, char *message) {
    outcome_type outcome;
    PK(online_start_)(options, &ranks, &seed, member, members, comm, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(online_draw_)(number, real *, number, const real *, int *, char *);

int PK(online_draw)(int n, real *x, int q, const real *noise, char *message) {
    outcome_type outcome;
    PK(online_draw_)(&n, x, &q, noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(online_perturb_)(number, number, real *, number, const real *, int *, char *);

int PK(online_perturb)(int l, int n, real *x, int q, const real *noise, char *message) {
    outcome_type outcome;
    PK(online_perturb_)(&l, &n, x, &q, noise, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(online_correct_)(options_type *, number, number, real *, number, const real *, const real *,
                         number, const real *, int *, char *);

int PK(online_correct)(options_type *options, int l, int n, real *x, int p, const real *hx,
                       const real *y, int r, const real *error, char *message) {
    outcome_type outcome;
    PK(online_correct_)(options, &l, &n, x, &p, hx, y, &r, error, &outcome.status, outcome.text);
    return finish(&outcome, message);
}

void PK(online_moments_)(number, const real *, real *, real *, int *, char *);

int PK(online_moments)(int n, const real *x, real *mean, real *variance, char *message) {
    outcome_type outcome;
    PK(online_moments_)(&n, x, mean, variance, &outcome.status, outcome.text);
    return finish(&outcome, message);
}
#endif
