/* The product of two matrices that fit in cache. At this size BLAS spends as long on copying them
 * and on its lock as on the arithmetic.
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

typedef double two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));

#define TILE tile
#define VECTOR doubles
#include "product_tile.h"

#define TILE tile_of_four
#define VECTOR four
#include "product_tile.h"

#define TILE tile_of_two
#define VECTOR two
#include "product_tile.h"

#define TILE single_row
#define VECTOR double
#include "product_tile.h"

INLINED void fewer_rows_than_lanes(const struct product *p, int rows, int column) {
    if (rows > 4) tile_of_four(p, 2, 0, rows - 4, column);
    else if (rows == 4) tile_of_four(p, 1, 0, 0, column);
    else if (rows == 3) tile_of_two(p, 2, 0, 1, column);
    else if (rows == 2) tile_of_two(p, 1, 0, 0, column);
    else if (rows == 1) single_row(p, 1, 0, 0, column);
}

/* C <- alpha A B, plus C if `adding`. A is (rows, inner). B's entry (k, j) is at
 * k down_b + j across_b. With `lower`, entries above the diagonal may be left out.
 */
CLONED void pk_small_product(int rows, int columns, int inner, double alpha, const double *a,
                             int lda, const double *b, int down_b, int across_b, bool adding,
                             bool lower, double *c, int ldc) {
    const struct product p = {columns, inner, alpha, a, b, c, lda, ldc, down_b, across_b, adding};
    for (int column = 0; column < columns; column += WIDTH) {
        if (rows < LANES) {
            fewer_rows_than_lanes(&p, rows, column);
            continue;
        }
        int row = lower ? column / LANES * LANES : 0;
        if (row > rows - LANES) row = rows - LANES;
        for (; rows - row > 4 * LANES; row += 3 * LANES) tile(&p, 3, row, 2 * LANES, column);
        if (rows - row > 3 * LANES) tile(&p, 2, row, LANES, column), row += 2 * LANES;
        const int last = rows - row - LANES;
        if (last > LANES) tile(&p, 3, row, last, column);
        else if (last > 0) tile(&p, 2, row, last, column);
        else tile(&p, 1, row, 0, column);
    }
}
