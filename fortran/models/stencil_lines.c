/* The linear transport scheme along lines of cells, for as many members as fill a vector.
 *
 * A cell's members lie side by side, so each weight is read once for all of them, and the five
 * cells of the stencil move along the line in registers. See linear_transport.f90.
 */
#include <stddef.h>

#include "../linalg/vectors.h"

int pk_stencil_members(void) { return sizeof(reals) / sizeof(real); }

/* Cells 1 to n of a line, with five weights each. Cell 0 and cell n + 1 are its rim. */
INLINED void sweep_line(int n, ptrdiff_t stride, const real *weights, reals *line) {
    reals far_behind = {0}, behind = line[0], here = line[stride], ahead = line[2 * stride];
    for (ptrdiff_t i = 1; i <= n; i++, weights += 5) {
        reals far_ahead = line[(i + 2) * stride];
        line[i * stride] = weights[0] * far_behind + weights[1] * behind + weights[2] * here +
                           weights[3] * ahead + weights[4] * far_ahead;
        far_behind = behind, behind = here, here = ahead, ahead = far_ahead;
    }
}

/* The sweeps along x and then y, on one layer with its rim. */
CLONED void pk_sweep_layer(int nx, int ny, const real *along_x, const real *along_y, reals *layer) {
    const ptrdiff_t row = nx + 2;
    for (ptrdiff_t j = 0; j < ny; j++)
        sweep_line(nx, 1, along_x + 5 * nx * j, layer + (j + 1) * row);
    for (ptrdiff_t i = 0; i < nx; i++) sweep_line(ny, row, along_y + 5 * ny * i, layer + i + 1);
}

/* The sweep along z, the emission, and the factored vertical diffusion, row by row.
 * `field` starts at the layer below the ground.
 */
CLONED void pk_sweep_columns(int nx, int ny, int nz, const real *along_z, const reals *emitted,
                             const real *pivot, const real *below, const real *above,
                             reals *field) {
    const ptrdiff_t row = nx + 2, layer = row * (ny + 2);
    for (ptrdiff_t j = 1; j <= ny; j++, emitted += nx) {
        reals *const ground = field + layer + j * row + 1;
        for (ptrdiff_t i = 0; i < nx; i++, along_z += 5 * nz) {
            sweep_line(nz, layer, along_z, ground - layer + i);
            ground[i] = pivot[0] * (ground[i] + emitted[i]);
        }
        /* Each level waits for the last, so the columns of a row go through it together. */
        for (ptrdiff_t k = 1; k < nz; k++) {
            reals *level = ground + k * layer;
            const real own = pivot[k], other = below[k];
            for (ptrdiff_t i = 0; i < nx; i++) level[i] = own * level[i] + other * level[i - layer];
        }
        for (ptrdiff_t k = nz - 2; k >= 0; k--) {
            reals *level = ground + k * layer;
            const real other = above[k];
            for (ptrdiff_t i = 0; i < nx; i++) level[i] += other * level[i + layer];
        }
    }
}
