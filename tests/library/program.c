/* Both precisions in one C program, with a tangent, a missing value and each kind of failure. */
#include <math.h>
#include <pykalman900.h>
#include <stdio.h>

static void twice(const int *l, const int *n, double *x, int *status) {
    for (int i = 0; i < *n; i++) x[i] *= 2;
    if (*l == 9) *status = 42;
}
static void thrice(const int *l, const int *n, const double *x, double *dx, int *status) {
    for (int i = 0; i < *n; i++) dx[i] *= 3;
}
static void both(const int *l, const int *n, const int *p, const double *x, double *hx, int *s) {
    hx[0] = hx[1] = x[0];
}
static void first(const int *l, const int *n, const int *p, const float *x, float *hx, int *s) {
    hx[0] = x[0];
}

int main(void) {
    char why[PK_MESSAGE_SIZE];
    double x[2] = {1, 1}, P[4] = {1, 0, 0, 1}, y[2] = {NAN, 12}, R[4] = {1, 0.5, 0.5, 1};
    float xs = 0, Ps = 1, ys = 4, Rs = 3;
    pk_dekf_predict(twice, thrice, 0, 2, x, P, 0, NULL, NULL);
    pk_dekf_correct(both, NULL, 1, 2, x, P, 2, y, 2, R, NULL);
    pk_sekf_correct(first, NULL, 1, 1, &xs, &Ps, 1, &ys, 1, &Rs, NULL);
    printf("%.4f %.4f %.4f %.3f %.3f\n", x[0], P[0], P[3], xs, Ps);

    printf("%d %s\n", pk_dekf_predict(twice, NULL, 9, 2, x, P, 0, NULL, why), why);
    double indefinite[4] = {1, 2, 2, 1}, negative[2] = {1, -1}, clash[2] = {1, 2}, exact[2] = {0};
    printf("%d %s\n", pk_dekf_predict(twice, NULL, 0, 2, x, indefinite, 0, NULL, why), why);
    printf("%d %s\n", pk_dekf_predict(twice, NULL, 0, 2, x, P, PK_VARIANCES, negative, why), why);
    printf("%d %s\n", pk_dekf_correct(both, NULL, 1, 2, x, P, 2, clash, 1, exact, why), why);
    printf("%d %s\n", pk_denkf_predict(twice, 0, 2, 1, x, 1, 0, NULL, why), why);
    printf("%.4f\n", x[0]);
    return 0;
}
