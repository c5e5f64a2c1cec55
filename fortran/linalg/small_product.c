/* The product of two matrices that fit in cache. At this size BLAS spends as long on copying them
 * and on its lock as on the arithmetic. Each entry is summed in the same order wherever it lies.
 */
#include <stdbool.h>
#include <stddef.h>

#include "vectors.h"

enum { WIDTH = 4, MOST_VECTORS = 3 };

struct product {
    int columns, inner;
    double alpha;
    const double *a, *b;
    double *c;
    ptrdiff_t lda, ldc, down_b, across_b;
    bool adding;
};

/* Some vectors of rows from `row`, in WIDTH columns. The first `done` rows are not written. */
INLINED void tile(const struct product *p, int vectors, int row, int done, int column) {
    doubles sums[WIDTH][MOST_VECTORS] = {{{0}}};
    const double *b[WIDTH];
    for (int w = 0; w < WIDTH; w++)
        b[w] = p->b + p->across_b * (column + w < p->columns ? column + w : column);
    for (ptrdiff_t k = 0; k < p->inner; k++) {
        const doubles *a = (const doubles *)(p->a + k * p->lda + row);
        for (int w = 0; w < WIDTH; w++)
            for (int v = 0; v < vectors; v++) sums[w][v] += a[v] * b[w][k * p->down_b];
    }
#pragma GCC unroll 4
    for (int w = 0; w < WIDTH; w++) {
        if (column + w >= p->columns) break;
        double *c = p->c + (column + w) * p->ldc + row;
        for (int v = 0; v < vectors; v++) {
            doubles *whole = (doubles *)c + v;
            doubles result = (p->adding ? *whole : (doubles){0}) + p->alpha * sums[w][v];
            if (done == 0) *whole = result;
            else for (int i = done; i < LANES; i++) c[i] = result[i];
        }
    }
}

INLINED void fewer_rows_than_lanes(const struct product *p, int rows) {
    for (int j = 0; j < p->columns; j++)
        for (int i = 0; i < rows; i++) {
            double sum = 0, *c = p->c + j * p->ldc + i;
            for (ptrdiff_t k = 0; k < p->inner; k++)
                sum += p->a[k * p->lda + i] * p->b[j * p->across_b + k * p->down_b];
            *c = (p->adding ? *c : 0) + p->alpha * sum;
        }
}

/* C <- alpha A B, plus C if `adding`. A is (rows, inner). B's entry (k, j) is at
 * k down_b + j across_b. With `lower`, entries above the diagonal may be left out.
 */
CLONED void pk_small_product(int rows, int columns, int inner, double alpha, const double *a,
                             int lda, const double *b, int down_b, int across_b, bool adding,
                             bool lower, double *c, int ldc) {
    const struct product p = {columns, inner, alpha, a, b, c, lda, ldc, down_b, across_b, adding};
    if (rows < LANES) {
        fewer_rows_than_lanes(&p, rows);
        return;
    }
    for (int column = 0; column < columns; column += WIDTH) {
        int row = lower ? column / LANES * LANES : 0;
        for (; rows - row >= 5 * LANES || (rows - row) / LANES == 3; row += 3 * LANES)
            tile(&p, 3, row, 0, column);
        for (; rows - row >= 2 * LANES; row += 2 * LANES) tile(&p, 2, row, 0, column);
        for (; rows - row >= LANES; row += LANES) tile(&p, 1, row, 0, column);
        if (row < rows) tile(&p, 1, rows - LANES, LANES - (rows - row), column);
    }
}
