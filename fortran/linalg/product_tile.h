/* Part of small_product.c, which includes it once for each width of vector, as TILE and VECTOR.
 *
 * Some vectors of rows from `row`, in WIDTH columns. The last vector starts `last` rows after the
 * first, and may overlap the one before it.
 */
INLINED void TILE(const struct product *p, int vectors, int row, int last, int column) {
    VECTOR sums[WIDTH][MOST_VECTORS] = {0};
    const int lanes = sizeof(VECTOR) / sizeof(double);
    ptrdiff_t start[MOST_VECTORS];
    const double *b[WIDTH];
    for (int v = 0; v < vectors; v++) start[v] = row + (v == vectors - 1 ? last : v * lanes);
    for (int w = 0; w < WIDTH; w++)
        b[w] = p->b + p->across_b * (column + w < p->columns ? column + w : column);
    for (ptrdiff_t k = 0; k < p->inner; k++)
        for (int w = 0; w < WIDTH; w++)
            for (int v = 0; v < vectors; v++)
                sums[w][v] +=
                    *(const VECTOR *)(p->a + k * p->lda + start[v]) * b[w][k * p->down_b];
#pragma GCC unroll 4
    for (int w = 0; w < WIDTH; w++) {
        if (column + w >= p->columns) break;
        double *c = p->c + (column + w) * p->ldc;
        for (int v = 0; v < vectors; v++) {
            VECTOR before = p->adding ? *(VECTOR *)(c + start[v]) : (VECTOR){0};
            sums[w][v] = before + p->alpha * sums[w][v];
        }
        for (int v = 0; v < vectors; v++) *(VECTOR *)(c + start[v]) = sums[w][v];
    }
}

#undef TILE
#undef VECTOR
