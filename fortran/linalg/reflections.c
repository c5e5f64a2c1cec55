/* Householder's tridiagonal form of a small symmetric matrix, A = Q T Q^T, and products with Q.
 *
 * LAPACK's dsytrd spends most of its time on calls at these sizes, and takes locks in threads.
 * Columns and vectors here are `rows` long: a multiple of 8, with zeros after the first n.
 */
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>

#include "vectors.h"

typedef long long lane_mask __attribute__((vector_size(VECTOR_BYTES)));

INLINED double total(const doubles *x) {
    double four[4];
    for (int i = 0; i < 4; i++) four[i] = LANES == 4 ? (*x)[i] : (*x)[i] + (*x)[LANES - 4 + i];
    return (four[0] + four[2]) + (four[1] + four[3]);
}

/* The sum of x y over the vectors from `first` to before `end`. */
INLINED double inner(int first, int end, const doubles *x, const doubles *y) {
    doubles sums = {0};
    for (int s = first; s < end; s++) sums += x[s] * y[s];
    return total(&sums);
}

/* Over some columns, one vector of rows of A <- A - v w^T - w v^T, and of image = A next. Two sums
 * hide the latency of the addition.
 */
INLINED void update_rows(int s, int first, int n, ptrdiff_t stride, doubles *a, const double *v,
                         const double *w, const double *next, doubles *image) {
    doubles own_v = ((const doubles *)v)[s], own_w = ((const doubles *)w)[s];
    doubles sums = {0}, others = {0};
#pragma GCC unroll 2
    for (int j = first; j < n; j++) {
        doubles entries = a[j * stride + s] - own_v * w[j] - own_w * v[j];
        a[j * stride + s] = entries;
        doubles newest = others + entries * next[j];
        others = sums;
        sums = newest;
    }
    image[s] = sums + others;
}

/* Reflection k is I - v v^T, and v replaces column k of `matrix`. It takes A to
 * A - v w^T - w v^T, where w comes from A v. `work` has room for three columns.
 */
CLONED void pk_tridiagonalize(int n, int rows, double *matrix, double *diagonal, double *beside,
                              double *work) {
    const int end = rows / LANES;
    double *w = work, *v = work + rows;
    doubles *image = (doubles *)(work + 2 * rows);
    for (int i = 0; i < 2 * rows; i++) work[i] = 0;

    for (int k = 0; k < n; k++) {
        /* Column k gets the last reflection first, so that one pass serves that one and the next. */
        double *next = matrix + (ptrdiff_t)k * rows;
        doubles *column = (doubles *)next;
        diagonal[k] = next[k] - 2 * v[k] * w[k];
        if (k == n - 1) break;
        const int first = (k + 1) / LANES;
        for (int s = first; s < end; s++)
            column[s] -= ((doubles *)v)[s] * w[k] + ((doubles *)w)[s] * v[k];
        const double leading = next[k + 1];
        doubles place;
        for (int i = 0; i < LANES; i++) place[i] = i;
        const lane_mask below = place >= (double)((k + 1) % LANES);
        const lane_mask at_top = place == (double)((k + 1) % LANES);
        column[first] = (doubles)((lane_mask)column[first] & below);

        const double length = sqrt(inner(first, end, column, column));
        beside[k] = -copysign(length, leading);
        const bool negligible = length < sqrt(DBL_MIN) / DBL_EPSILON;
        const double scale = negligible ? 0 : 1 / sqrt(length * fabs(leading - beside[k]));
        column[first] -= (doubles)((lane_mask)((doubles){0} + beside[k]) & at_top);
        for (int s = 0; s < first; s++) column[s] = (doubles){0};
        for (int s = first; s < end; s++) column[s] *= scale;

        for (int s = first; s < end; s++)
            update_rows(s, k + 1, n, end, (doubles *)matrix, v, w, next, image);
        const double along = inner(first, end, image, column) / 2;
        for (int s = first; s < end; s++) ((doubles *)w)[s] = image[s] - along * column[s];
        v = next;
    }
}

/* X <- Q X, or Q^T X if `transposed`, for `count` columns and the matrix that holds Q. */
CLONED void pk_reflect(int n, int rows, const double *matrix, bool transposed, int count,
                       double *x) {
    const int end = rows / LANES;
    for (int turn = 0; turn < n - 1; turn++) {
        const int k = transposed ? turn : n - 2 - turn, first = (k + 1) / LANES;
        const doubles *v = (const doubles *)(matrix + (ptrdiff_t)k * rows);
        for (ptrdiff_t j = 0; j < count; j++) {
            doubles *column = (doubles *)(x + j * rows);
            const double along = inner(first, end, v, column);
            for (int s = first; s < end; s++) column[s] -= along * v[s];
        }
    }
}
