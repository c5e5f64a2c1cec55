/* pykalman900: Kalman filters for large models. docs/fortran.md has a guide and examples.
 *
 * NAMES. The letter after pk_ is the precision, as in LAPACK: pk_d takes double and pk_s float.
 * So pk_denkf_correct is the double-precision ENKF, and NOT the DEnKF of Sakov and Oke. For that
 * method, set options.method = PK_DENKF and call pk_densemble_correct.
 * Link pykalman900 for pk_d, pykalman900-single for pk_s, or both.
 *
 * FAILURES. Each function returns 0, or else a status below and a sentence in `message`, which
 * holds PK_MESSAGE_SIZE characters or is NULL. A corrector that fails changes nothing. A predictor
 * that fails may leave the members or the modes partly advanced.
 *
 * ARGUMENTS.
 *   l            A predictor goes from step l to l + 1. A corrector observes step l.
 *   n            The number of variables. With a communicator, those on this rank.
 *   state        state[n]
 *   covariance   covariance[n][n]. With a communicator, covariance[total][n]: this rank's rows.
 *   m, members   members[m][n]: each member is contiguous.
 *   m, root      root[m][n]: a square root of the covariance, with room for m modes.
 *   columns      How many modes of `root` are in use, in and out.
 *   modes        How many modes a reduction keeps.
 *   seed         Random draws depend on it and on l alone.
 *   q, noise     The model's error: noise[q][n] is a square root of its covariance, or noise[n]
 *                has variances if q is PK_VARIANCES. With q = 0 there is none.
 *   p, y         The observations, y[p]. NaN is missing.
 *   r, error     Their error: p variances if r is 1, or the covariance error[p][p] if r is p.
 *   tangent      NULL selects finite differences.
 *   options      NULL selects the defaults.
 */
#ifndef PYKALMAN900_H
#define PYKALMAN900_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { PK_BAD_INPUT = 1, PK_NUMERICAL_FAILURE, PK_HOOK_FAILURE, PK_OUT_OF_MEMORY };
enum { PK_MESSAGE_SIZE = 321 };
enum { PK_VARIANCES = -1 };              /* for q */
enum { PK_ENKF = 1, PK_ETKF, PK_DENKF, PK_ENOI }; /* for options.method */
enum { PK_NO_COMM = -1 };                /* for options.comm */

/* ======================================= Double precision ==================================== */

/* Your routines. Numbers come by pointer, so that the same routine serves Fortran. *status is 0 on
 * entry, and any other value ends the filter's call.
 *   step              advances x[n] in place, from step *l to *l + 1
 *   step_tangent      advances dx[n] in place, about x
 *   observe           fills hx[p] with what the instruments would read at step *l
 *   observe_tangent   fills hdx[p] with the change of that along dx */
typedef void pk_dstep(const int *l, const int *n, double *x, int *status);
typedef void pk_dstep_tangent(const int *l, const int *n, const double *x, double *dx, int *status);
typedef void pk_dobserve(const int *l, const int *n, const int *p, const double *x, double *hx,
                         int *status);
typedef void pk_dobserve_tangent(const int *l, const int *n, const int *p, const double *x,
                                 const double *dx, double *hdx, int *status);

/* The same for the functions that take options. They also get options.user_data. */
typedef void pk_dstep_with(const int *l, const int *n, double *x, int *status, void *user_data);
typedef void pk_dstep_tangent_with(const int *l, const int *n, const double *x, double *dx,
                                   int *status, void *user_data);
typedef void pk_dobserve_with(const int *l, const int *n, const int *p, const double *x, double *hx,
                              int *status, void *user_data);
typedef void pk_dobserve_tangent_with(const int *l, const int *n, const int *p, const double *x,
                                      const double *dx, double *hdx, int *status, void *user_data);

/* Call pk_doptions_init, then set the fields that you need. The arrays stay yours, and must live
 * as long as the options are used. The EKF and the RRSQRTKF take only thread_safe, comm, split,
 * weights and user_data. */
typedef struct {
    int method;             /* PK_ENKF (the default), PK_ETKF, PK_DENKF or PK_ENOI */
    int rotate;             /* if not 0, mix the members at random after each analysis */
    int modes;              /* cut the anomalies to this many modes; 0 keeps all */
    int axes;               /* coordinates of a position, with any vertical one; by default 1 */
    int great_circle;       /* if not 0, the first axes are latitude and longitude; radii in km */
    int thread_safe;        /* if not 0, members run in OpenMP threads */
    int comm;               /* MPI_Comm_c2f(your communicator), or PK_NO_COMM */
    int split;              /* if not 0, your routines get this rank's rows, not whole states */
    double inflation;       /* factor on the forecast anomalies; the largest one, if it adapts */
    double relaxation;      /* share of the lost spread that is given back (RTPS) */
    double adaptation;      /* standard deviation of the squared factor's change; needs history */
    double radius;          /* where localization's weights reach zero; -1 for none */
    double vertical_radius; /* the same along the last axis; -1 if that is not the vertical */
    double minimum;         /* a lower bound for all variables */
    double maximum;         /* an upper bound for all variables */
    double *history;        /* history[2][n]: set it to 1, and keep it from call to call */
    const double *weights;  /* weights[n]: the variables' scales in a reduction */
    const double *positions; /* positions[n][axes] of the variables */
    const double *observation_positions; /* observation_positions[p][axes] */
    const double *period;   /* the length of each horizontal axis that wraps, or 0 */
    const double *minima;   /* minima[n], in place of minimum */
    const double *maxima;   /* maxima[n], in place of maximum */
    void *user_data;        /* the last argument of your routines */

    /* What the last call has lost or left out. */
    double kept;            /* share of the variance that a reduction kept */
    int moved[2];           /* values that were beyond a bound, and means that were */
    int unreached;          /* observations with no variable within the radius */

    /* The library's own. */
    int is_set;
    char unknown[32];
} pk_doptions;

void pk_doptions_init(pk_doptions *options);

/* Any ensemble filter. Each of the three keeps the members within the options' bounds. The draw
 * has exactly the mean `state`, and the covariance that q and noise give. */
int pk_densemble_draw(pk_doptions *options, int n, const double *state, int m, double *members,
                      int seed, int q, const double *noise, char *message);
int pk_densemble_predict(pk_doptions *options, pk_dstep_with *step, int l, int n, int m,
                         double *members, int seed, int q, const double *noise, char *message);
int pk_densemble_correct(pk_doptions *options, pk_dobserve_with *observe, int l, int n, int m,
                         double *members, int seed, int p, const double *y, int r,
                         const double *error, char *message);

/* The mean and the variance of each variable over the members. */
int pk_dmoments(int n, int m, const double *members, double *mean, double *variance, char *message);

/* The extended Kalman filter. `total` counts the variables on all ranks. */
int pk_dekf_predict_with(pk_doptions *options, pk_dstep_with *step, pk_dstep_tangent_with *tangent,
                         int l, int n, double *state, int total, double *covariance, int q,
                         const double *noise, char *message);
int pk_dekf_correct_with(pk_doptions *options, pk_dobserve_with *observe,
                         pk_dobserve_tangent_with *tangent, int l, int n, double *state, int total,
                         double *covariance, int p, const double *y, int r, const double *error,
                         char *message);

/* The reduced rank square root filter. Leave room in root for `modes` and the q of the noise. */
int pk_drrsqrtkf_predict_with(pk_doptions *options, pk_dstep_with *step,
                              pk_dstep_tangent_with *tangent, int l, int n, double *state, int m,
                              double *root, int *columns, int modes, int q, const double *noise,
                              char *message);
int pk_drrsqrtkf_correct_with(pk_doptions *options, pk_dobserve_with *observe,
                              pk_dobserve_tangent_with *tangent, int l, int n, double *state, int m,
                              double *root, int *columns, int modes, int p, const double *y, int r,
                              const double *error, char *message);

/* MPI. This rank's even share of `total` variables is the *n from *first on, counted from 0.
 * pk_dgather puts own[m][n] of all ranks together in whole[m][total], on every rank. */
int pk_drows(pk_doptions *options, int total, int *first, int *n, char *message);
int pk_dgather(pk_doptions *options, int n, int m, const double *own, int total, double *whole,
               char *message);

/* A model that owns its time loop, with one copy for each member under mpirun: docs/online.md.
 * Only the MPI build has these.
 * x[n] is this rank's part of its copy's state, and hx[p] its share of the predicted observations.
 *   start     Divides options.comm, or else all ranks, into copies of `ranks` ranks. It gives this
 *             copy's number from 1, the number of copies, and its communicator for MPI_Comm_f2c.
 *   draw      Adds a draw to each copy's state. The draws have a mean of exactly zero.
 *   perturb   Adds the model's error of the step from l to this copy's state.
 *   correct   Assimilates y into all copies.
 *   moments   Gives the mean and the variance over the copies. */
int pk_donline_start(pk_doptions *options, int ranks, int seed, int *member, int *members,
                     int *comm, char *message);
int pk_donline_draw(int n, double *x, int q, const double *noise, char *message);
int pk_donline_perturb(int l, int n, double *x, int q, const double *noise, char *message);
int pk_donline_correct(pk_doptions *options, int l, int n, double *x, int p, const double *hx,
                       const double *y, int r, const double *error, char *message);
int pk_donline_moments(int n, const double *x, double *mean, double *variance, char *message);

/* The four filters of Algorithm 900 with no options: serial, and with no user_data. */
int pk_dekf_predict(pk_dstep *step, pk_dstep_tangent *tangent, int l, int n, double *state,
                    double *covariance, int q, const double *noise, char *message);
int pk_dekf_correct(pk_dobserve *observe, pk_dobserve_tangent *tangent, int l, int n, double *state,
                    double *covariance, int p, const double *y, int r, const double *error,
                    char *message);
int pk_drrsqrtkf_predict(pk_dstep *step, pk_dstep_tangent *tangent, int l, int n, double *state,
                         int m, double *root, int *columns, int modes, int q, const double *noise,
                         char *message);
int pk_drrsqrtkf_correct(pk_dobserve *observe, pk_dobserve_tangent *tangent, int l, int n,
                         double *state, int m, double *root, int *columns, int modes, int p,
                         const double *y, int r, const double *error, char *message);
int pk_ddraw(int n, const double *state, int m, double *members, int seed, int q,
             const double *noise, char *message);
/* pk_d + enkf: the ENKF, with perturbed observations. */
int pk_denkf_predict(pk_dstep *step, int l, int n, int m, double *members, int seed, int q,
                     const double *noise, char *message);
int pk_denkf_correct(pk_dobserve *observe, int l, int n, int m, double *members, int seed, int p,
                     const double *y, int r, const double *error, char *message);
int pk_drrsqrtenkf_predict(pk_dstep *step, int l, int n, int m, double *members, int modes,
                           int seed, int q, const double *noise, char *message);
int pk_drrsqrtenkf_correct(pk_dobserve *observe, int l, int n, int m, double *members, int modes,
                           int seed, int p, const double *y, int r, const double *error,
                           char *message);

/* ============================ Single precision: the same, with float ========================= */

typedef void pk_sstep(const int *l, const int *n, float *x, int *status);
typedef void pk_sstep_tangent(const int *l, const int *n, const float *x, float *dx, int *status);
typedef void pk_sobserve(const int *l, const int *n, const int *p, const float *x, float *hx,
                         int *status);
typedef void pk_sobserve_tangent(const int *l, const int *n, const int *p, const float *x,
                                 const float *dx, float *hdx, int *status);

typedef void pk_sstep_with(const int *l, const int *n, float *x, int *status, void *user_data);
typedef void pk_sstep_tangent_with(const int *l, const int *n, const float *x, float *dx,
                                   int *status, void *user_data);
typedef void pk_sobserve_with(const int *l, const int *n, const int *p, const float *x, float *hx,
                              int *status, void *user_data);
typedef void pk_sobserve_tangent_with(const int *l, const int *n, const int *p, const float *x,
                                      const float *dx, float *hdx, int *status, void *user_data);

typedef struct {
    int method;
    int rotate;
    int modes;
    int axes;
    int great_circle;
    int thread_safe;
    int comm;
    int split;
    float inflation;
    float relaxation;
    float adaptation;
    float radius;
    float vertical_radius;
    float minimum;
    float maximum;
    float *history;
    const float *weights;
    const float *positions;
    const float *observation_positions;
    const float *period;
    const float *minima;
    const float *maxima;
    void *user_data;
    float kept;
    int moved[2];
    int unreached;
    int is_set;
    char unknown[32];
} pk_soptions;

void pk_soptions_init(pk_soptions *options);

int pk_sensemble_draw(pk_soptions *options, int n, const float *state, int m, float *members,
                      int seed, int q, const float *noise, char *message);
int pk_sensemble_predict(pk_soptions *options, pk_sstep_with *step, int l, int n, int m,
                         float *members, int seed, int q, const float *noise, char *message);
int pk_sensemble_correct(pk_soptions *options, pk_sobserve_with *observe, int l, int n, int m,
                         float *members, int seed, int p, const float *y, int r,
                         const float *error, char *message);

int pk_smoments(int n, int m, const float *members, float *mean, float *variance, char *message);

int pk_sekf_predict_with(pk_soptions *options, pk_sstep_with *step, pk_sstep_tangent_with *tangent,
                         int l, int n, float *state, int total, float *covariance, int q,
                         const float *noise, char *message);
int pk_sekf_correct_with(pk_soptions *options, pk_sobserve_with *observe,
                         pk_sobserve_tangent_with *tangent, int l, int n, float *state, int total,
                         float *covariance, int p, const float *y, int r, const float *error,
                         char *message);

int pk_srrsqrtkf_predict_with(pk_soptions *options, pk_sstep_with *step,
                              pk_sstep_tangent_with *tangent, int l, int n, float *state, int m,
                              float *root, int *columns, int modes, int q, const float *noise,
                              char *message);
int pk_srrsqrtkf_correct_with(pk_soptions *options, pk_sobserve_with *observe,
                              pk_sobserve_tangent_with *tangent, int l, int n, float *state, int m,
                              float *root, int *columns, int modes, int p, const float *y, int r,
                              const float *error, char *message);

int pk_srows(pk_soptions *options, int total, int *first, int *n, char *message);
int pk_sgather(pk_soptions *options, int n, int m, const float *own, int total, float *whole,
               char *message);

int pk_sonline_start(pk_soptions *options, int ranks, int seed, int *member, int *members,
                     int *comm, char *message);
int pk_sonline_draw(int n, float *x, int q, const float *noise, char *message);
int pk_sonline_perturb(int l, int n, float *x, int q, const float *noise, char *message);
int pk_sonline_correct(pk_soptions *options, int l, int n, float *x, int p, const float *hx,
                       const float *y, int r, const float *error, char *message);
int pk_sonline_moments(int n, const float *x, float *mean, float *variance, char *message);

int pk_sekf_predict(pk_sstep *step, pk_sstep_tangent *tangent, int l, int n, float *state,
                    float *covariance, int q, const float *noise, char *message);
int pk_sekf_correct(pk_sobserve *observe, pk_sobserve_tangent *tangent, int l, int n, float *state,
                    float *covariance, int p, const float *y, int r, const float *error,
                    char *message);
int pk_srrsqrtkf_predict(pk_sstep *step, pk_sstep_tangent *tangent, int l, int n, float *state,
                         int m, float *root, int *columns, int modes, int q, const float *noise,
                         char *message);
int pk_srrsqrtkf_correct(pk_sobserve *observe, pk_sobserve_tangent *tangent, int l, int n,
                         float *state, int m, float *root, int *columns, int modes, int p,
                         const float *y, int r, const float *error, char *message);
int pk_sdraw(int n, const float *state, int m, float *members, int seed, int q,
             const float *noise, char *message);
int pk_senkf_predict(pk_sstep *step, int l, int n, int m, float *members, int seed, int q,
                     const float *noise, char *message);
int pk_senkf_correct(pk_sobserve *observe, int l, int n, int m, float *members, int seed, int p,
                     const float *y, int r, const float *error, char *message);
int pk_srrsqrtenkf_predict(pk_sstep *step, int l, int n, int m, float *members, int modes,
                           int seed, int q, const float *noise, char *message);
int pk_srrsqrtenkf_correct(pk_sobserve *observe, int l, int n, int m, float *members, int modes,
                           int seed, int p, const float *y, int r, const float *error,
                           char *message);


#ifdef __cplusplus
}
#endif

#endif
