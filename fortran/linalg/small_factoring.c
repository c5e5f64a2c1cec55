/* Factors of matrices that fit in cache, where LAPACK spends most of its time on calls.
 *
 * Each works on a copy whose columns are whole vectors, with zeros below the last row. All sums run
 * across columns, so that no vector's entries have to be added up.
 */
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>

#include "vectors.h"

#define ALIGNED __attribute__((aligned(VECTOR_BYTES)))

INLINED int vectors_for(int rows) { return (rows + LANES - 1) / LANES; }

INLINED void pad(int rows, int columns, const double *from, doubles *to) {
    for (int j = 0; j < columns; j++, from += rows) {
        int i = 0;
        for (; i + LANES <= rows; i += LANES) *to++ = *(const doubles *)(from + i);
        if (i == rows) continue;
        doubles rest = {0};
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++)
            if (i + lane < rows) rest[lane] = from[i + lane];
        *to++ = rest;
    }
}

/* Only the lower triangle is taken if `lower`, and zeros stand above it. */
INLINED void unpad(int rows, int columns, const doubles *from, bool lower, double *to) {
    for (int j = 0; j < columns; j++, from += vectors_for(rows), to += rows) {
        const double *column = (const double *)from;
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) to[i] = lower && i < j ? 0 : column[i];
    }
}

/* One vector of rows of A f, for `count` columns of A that lie `stride` vectors apart. */
INLINED void combine(int count, ptrdiff_t stride, const doubles *a, const double *f, doubles *sum) {
    doubles even = {0}, odd = {0};
    int j = 0;
    for (; j + 1 < count; j += 2) {
        even += a[j * stride] * f[j];
        odd += a[(j + 1) * stride] * f[j + 1];
    }
    if (j < count) even += a[j * stride] * f[j];
    *sum = even + odd;
}

/* The lower L with L L^T = P. It returns false if a pivot is below `safe` times its variance,
 * unless both are zero.
 */
CLONED bool pk_small_cholesky(int n, const double *covariance, double safe, double *root) {
    const int stride = vectors_for(n);
    doubles a[stride * n] ALIGNED;
    pad(n, n, covariance, a);
    for (int k = 0; k < n; k++) {
        doubles *column = a + k * stride;
        const double *entries = (const double *)column;
        const double pivot = entries[k], variance = covariance[(ptrdiff_t)k * n + k];
        if (!(pivot >= safe * variance && variance <= DBL_MAX) || (pivot == 0) != (variance == 0))
            return false;
        const double inverse = pivot > 0 ? 1 / pivot : 0, scale = sqrt(pivot) * inverse;
        for (int s = (k + 1) / LANES; s < stride; s++) {
            const doubles share = column[s] * inverse;
            const int end = n < (s + 1) * LANES ? n : (s + 1) * LANES;
            for (int j = k + 1; j < end; j++) a[j * stride + s] -= share * entries[j];
        }
        for (int s = k / LANES; s < stride; s++) column[s] *= scale;
    }
    unpad(n, n, a, true, root);
    return true;
}

/* A <- A Q for the orthogonal Q that makes it lower triangular, by Householder's reflections. Only
 * the first `rows` columns are written, since the rest are zero. It returns false, and
 * changes nothing, if a row is so large or small that its squares would leave the range of numbers.
 */
CLONED bool pk_small_triangularize(int rows, int columns, double *matrix) {
    const int stride = vectors_for(rows), steps = rows < columns - 1 ? rows : columns - 1;
    doubles a[stride * columns] ALIGNED, along[stride] ALIGNED;
    double v[columns];
    pad(rows, columns, matrix, a);
    for (int k = 0; k < steps; k++) {
        const int first = k / LANES;
        int count = columns - k;
        doubles *rest = a + k * stride;
        for (int j = 0; j < count; j++) v[j] = ((const double *)(rest + j * stride))[k];
        while (count > 1 && v[count - 1] == 0) count--; /* as where a triangular root comes last */
        for (int s = first; s < stride; s++) combine(count, stride, rest + s, v, along + s);
        const double square = ((const double *)along)[k];
        if (!(square > 1e-280 && square < 1e280)) {
            for (int j = 0; j < count; j++)
                if (v[j] != 0) return false;
            continue;
        }
        const double length = copysign(sqrt(square), v[0]), scale = 1 / (square + length * v[0]);
        v[0] += length;
        for (int s = first; s < stride; s++) {
            const doubles share = (along[s] + length * rest[s]) * scale;
            for (int j = 0; j < count; j++) rest[j * stride + s] -= share * v[j];
        }
    }
    unpad(rows, rows < columns ? rows : columns, a, true, matrix);
    return true;
}

/* Potter's square-root update, one observation after another. `seen` is (p, m + 1): the whitened
 * images of m modes, and then the whitened misfit. The mean of the modes' coefficients moves by
 * `shift`, and the analysis root is the forecast's times `transform`. If `scored`, the result is
 * the sum of log(v) + d^2 / v, for each observation's innovation d and its variance v.
 *
 * The observations of one vector go through the update together, as further rows of the transform.
 */
CLONED double pk_sequential_weights(int p, int m, const double *seen, bool scored, double *shift,
                                    double *transform) {
    const int own = vectors_for(m), stride = own + 1;
    doubles a[stride * m] ALIGNED, images[m + 1] ALIGNED;
    doubles moved[stride] ALIGNED, gain[stride] ALIGNED;
    double f[m], cost = 0;
    for (int s = 0; s < stride * m; s++) a[s] = (doubles){0};
    for (int s = 0; s < stride; s++) moved[s] = (doubles){0};
    for (int j = 0; j < m; j++) ((double *)(a + j * stride))[j] = 1;

    for (int first = 0; first < p; first += LANES) {
        const int count = p - first < LANES ? p - first : LANES;
        for (int j = 0; j <= m; j++) pad(count, 1, seen + (ptrdiff_t)j * p + first, images + j);
        for (int j = 0; j < m; j++) {
            if (first == 0) a[j * stride + own] = images[j];
            else combine(m, 1, images, (const double *)(a + j * stride), a + j * stride + own);
        }
        combine(m, 1, images, (const double *)moved, moved + own);
        moved[own] -= images[m];

        for (int i = 0; i < count; i++) {
            for (int j = 0; j < m; j++) f[j] = ((const double *)(a + j * stride + own))[i];
            for (int s = 0; s < stride; s++) combine(m, stride, a + s, f, gain + s);
            const double expected = 1 + ((const double *)(gain + own))[i];
            const double step = ((const double *)(moved + own))[i] / expected;
            const double scale = 1 / (expected + sqrt(expected));
            if (scored) cost += log(expected) + step * step * expected;
            for (int s = 0; s < stride; s++) {
                moved[s] -= gain[s] * step;
                const doubles share = gain[s] * scale;
                for (int j = 0; j < m; j++) a[j * stride + s] -= share * f[j];
            }
        }
    }
    unpad(m, 1, moved, false, shift);
    for (int j = 0; j < m; j++) unpad(m, 1, a + j * stride, false, transform + (ptrdiff_t)j * m);
    return cost;
}
