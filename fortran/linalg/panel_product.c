/* The product of some rows of a tall array with a small matrix: the inner loop of every analysis.
 *
 * BLAS would first wait for the rows to arrive from memory, and then compute. This asks for the next
 * rows while it computes, which Fortran cannot express. Each row gets the same arithmetic wherever
 * it lies, so neither threads nor ranks change a bit.
 */
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "vectors.h"

enum { TILE = 2 * VECTOR_BYTES / sizeof(real), WIDTH = 4, PANEL = 32, LINE = 64 / sizeof(real) };

/* C <- A B, or C + A B if `adding`. With `departures`, A's first column is first taken from each.
 * A is (rows, inner) and C is (rows, columns); they may be the same. `work` has room for
 * PANEL (inner + 1) numbers. `next` is the block to fetch meanwhile.
 */
CLONED void pk_panel_product(int rows, int inner, int columns, const real *a, int lda,
                             bool departures, const real *b, bool adding, real *c, int ldc,
                             real *work, const real *next, int next_rows, int next_columns,
                             int next_ld) {
    real *panel = work + (-(size_t)work % 64) / sizeof(real);
    int tiles = (rows + TILE - 1) / TILE * ((columns + WIDTH - 1) / WIDTH);
    int lines = tiles ? ((next_rows + LINE - 1) / LINE * next_columns + tiles - 1) / tiles : 0;
    int fetched = 0;

    for (int first = 0; first < rows; first += PANEL) {
        int count = rows - first < PANEL ? rows - first : PANEL;
        real base[PANEL] = {0};
        if (departures) memcpy(base, a + first, count * sizeof(real));
        for (ptrdiff_t k = 0; k < inner; k++) {
            const real *restrict from = a + k * lda + first;
            real *restrict to = panel + k * PANEL;
            if (count == PANEL)
                for (int i = 0; i < PANEL; i++) to[i] = from[i] - base[i];
            else
                for (int i = 0; i < PANEL; i++) to[i] = i < count ? from[i] - base[i] : 0;
        }
        for (int j = 0; j < columns; j += WIDTH) {
            const real *weights[WIDTH];
            for (int w = 0; w < WIDTH; w++)
                weights[w] = b + (ptrdiff_t)inner * (j + w < columns ? j + w : j);
            for (int i = 0; i < count; i += TILE) {
                for (int line = 0; line < lines && next_columns > 0; line++) {
                    __builtin_prefetch(next + fetched);
                    if ((fetched += LINE) >= next_rows) fetched = 0, next += next_ld, next_columns--;
                }
                reals sums[WIDTH][2] = {{{0}}};
#pragma GCC unroll 2
                for (ptrdiff_t k = 0; k < inner; k++) {
                    const reals *tile = (const reals *)(panel + k * PANEL + i);
                    for (int w = 0; w < WIDTH; w++) {
                        sums[w][0] += tile[0] * weights[w][k];
                        sums[w][1] += tile[1] * weights[w][k];
                    }
                }
#pragma GCC unroll 4
                for (int w = 0; w < WIDTH; w++) {
                    if (j + w >= columns) break;
                    real *to = c + (ptrdiff_t)(j + w) * ldc + first + i;
                    reals low = sums[w][0], high = sums[w][1], *whole = (reals *)to;
                    if (count - i < TILE) {
                        real part[TILE];
                        ((reals *)part)[0] = low, ((reals *)part)[1] = high;
                        for (int r = 0; r < count - i; r++) to[r] = (adding ? to[r] : 0) + part[r];
                    } else if (adding) {
                        whole[0] += low, whole[1] += high;
                    } else {
                        whole[0] = low, whole[1] = high;
                    }
                }
            }
        }
    }
}
