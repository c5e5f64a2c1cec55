/* Every option from C, on one rank or on several. It prints the members after two cycles, what the
 * last call reported, an EKF's and an RRSQRTKF's state, and three refusals. */
#include <pykalman900.h>
#include <stdio.h>
#include <string.h>
#ifdef WITH_MPI
#include <mpi.h>
#endif

enum { N = 6, M = 5, P = 3 };
typedef struct {
    double decay;
    int sites[P];
} setup;

static void step(const int *l, const int *n, double *x, int *status, void *user_data) {
    double last = x[*n - 1];
    memmove(x + 1, x, (*n - 1) * sizeof *x);
    x[0] = last;
    for (int i = 0; i < *n; i++) x[i] *= ((setup *)user_data)->decay;
}
static void tangent(const int *l, const int *n, const double *x, double *dx, int *s, void *data) {
    step(l, n, dx, s, data);
}
static void observe(const int *l, const int *n, const int *p, const double *x, double *hx,
                    int *status, void *user_data) {
    for (int i = 0; i < *p; i++) hx[i] = x[((setup *)user_data)->sites[i]];
}

static char why[PK_MESSAGE_SIZE];
#define CHECK(call) if (call) return puts(why), 1

int main(void) {
    setup mine = {0.9, {0, 3, 5}};
    double positions[N][2], sites[P][2] = {{0, 0}, {3, 1}, {5, 40}}, period = N, most[N];
    double state[N], ones[N], members[M * N], whole[M * N], history[2 * N];
    double y[P] = {0.2, 1.5, 1}, error[P] = {0.1, 0.2, 0.3}, covariance[N * N] = {0};
    int first, n, rank = 0;
    pk_doptions options, plain;

    pk_doptions_init(&options);
#ifdef WITH_MPI
    MPI_Init(NULL, NULL);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    options.comm = MPI_Comm_c2f(MPI_COMM_WORLD);
#endif
    options.user_data = &mine;
    plain = options;
    CHECK(pk_drows(&options, N, &first, &n, why));
    for (int i = 0; i < n; i++) {
        positions[i][0] = first + i;
        positions[i][1] = (first + i) % 2;
        state[i] = ones[i] = history[i] = history[n + i] = 1;
        most[i] = 1.5 + first + i;
        covariance[(first + i) * n + i] = 1;
    }
    options.method = PK_DENKF;
    options.rotate = 1;
    options.inflation = 2;
    options.adaptation = 0.5;
    options.history = history;
    options.axes = 2;
    options.positions = *positions;
    options.observation_positions = *sites;
    options.radius = 3;
    options.vertical_radius = 4;
    options.period = &period;
    options.minimum = 0;
    options.maxima = most;

    CHECK(pk_densemble_draw(&options, n, state, M, members, 7, PK_VARIANCES, ones, why));
    for (int l = 0; l < 2; l++) {
        CHECK(pk_densemble_predict(&options, step, l, n, M, members, 7, PK_VARIANCES, ones, why));
        CHECK(pk_densemble_correct(&options, observe, l + 1, n, M, members, 7, P, y, 1, error, why));
    }
    CHECK(pk_dgather(&options, n, M, members, N, whole, why));
    for (int i = 0; i < M * N && !rank; i++) printf("%.16g ", whole[i]);
    if (!rank) printf("\n%d %d\n", options.unreached, options.moved[0] > 0);

    double root[N * N], other[N];
    int columns = N;
    memcpy(root, covariance, sizeof root);
    memcpy(other, state, sizeof other);
    CHECK(pk_dekf_predict_with(&plain, step, tangent, 0, n, state, N, covariance, 0, NULL, why));
    CHECK(pk_dekf_correct_with(&plain, observe, NULL, 1, n, state, N, covariance, P, y, 1, error,
                               why));
    CHECK(pk_drrsqrtkf_predict_with(&plain, step, NULL, 0, n, other, N, root, &columns, N, 0, NULL,
                                    why));
    CHECK(pk_drrsqrtkf_correct_with(&plain, observe, NULL, 1, n, other, N, root, &columns, N, P, y,
                                    1, error, why));
    CHECK(pk_dgather(&plain, n, 1, state, N, whole, why));
    CHECK(pk_dgather(&plain, n, 1, other, N, whole + N, why));
    for (int i = 0; i < 2 * N && !rank; i++) printf("%.16g ", whole[i]);

    pk_dekf_predict_with(&options, step, NULL, 1, n, state, N, covariance, 0, NULL, why);
    if (!rank) printf("\n%s\n", why);
    pk_densemble_predict(&options, NULL, 1, n, M, members, 7, 0, NULL, why);
    if (!rank) puts(why);
    memset(&options, 0, sizeof options);
    pk_densemble_predict(&options, step, 1, n, M, members, 7, 0, NULL, why);
    if (!rank) puts(why);
#ifdef WITH_MPI
    MPI_Finalize();
#endif
    return 0;
}
