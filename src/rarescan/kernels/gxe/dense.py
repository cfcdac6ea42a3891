"""The interaction sums over all samples at once, which on a CPU is quicker for a common variant.

Samples lie in cache-sized tiles with a row for each column of the model, so that loops run along samples.
Those loops are bound by memory, so each takes four rows of the basis and both columns of a genetic code at once.
"""

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, vectorised
from rarescan.kernels.arrays import Carriers, unsigned
from rarescan.kernels.gxe.sums import MAX_COLUMNS, MEAT_SHAPE, Samples, Solution, genetic_code
from rarescan.kernels.linear import TILE, add_products

_RESIDUALS, _WEIGHTS, _EXPOSURE = -3, -2, -1
"""The rows of a tile after those of the basis, which zeros pad to a multiple of four."""


class DenseGxeKernels:
    """Like `CpuGxeKernels`, except that `meat` is the whole sum and not the carriers' correction."""

    def __init__(self, samples: Samples) -> None:
        count, self._size = samples.basis.shape
        self._padded = -(-self._size // 4) * 4
        rows = np.zeros((count + -count % TILE, self._padded + 3))
        rows[:count, : self._size], rows[:count, -3:] = samples.basis, np.column_stack(samples[1:])
        self._tiles = np.ascontiguousarray(rows.reshape(-1, TILE, rows.shape[1]).transpose(0, 2, 1))

    def products(self, carriers: Carriers, coding: Floats, variants: Ints) -> Floats:
        columns = 2 * coding.shape[1]
        sums = np.zeros((len(variants), columns, self._padded + 1 + columns))
        if len(variants):
            _products(self._tiles, carriers, coding, variants, carriers.indptr.copy(), _make_work(), sums)
        return np.delete(sums, slice(self._size, self._padded), axis=2)

    def meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> Floats:
        meat = np.zeros((len(variants), *MEAT_SHAPE))
        if len(variants):
            padding = (0, 0), (0, self._padded - self._size), (0, 0)
            padded = solution._replace(projections=np.pad(solution.projections, padding))
            cursors = carriers.indptr.copy()
            _meat(self._tiles, self._size, carriers, coding, padded, variants, cursors, _make_work(), meat)
        return meat


def _make_work() -> Floats:
    """Rows: x, then three more."""
    return np.zeros((MAX_COLUMNS + 3, TILE))


@vectorised
def _multiply(out: Floats, first: Floats, second: Floats) -> None:
    for sample in range(len(out)):
        out[sample] = first[sample] * second[sample]


@vectorised
def _spread(
    carriers: Carriers, coding: Floats, variant: int, cursors: Ints, start: int, exposure: Floats, x: Floats
) -> None:
    """Set x for the tile that begins at sample `start`, and move the variant's cursor past it."""
    first, stop = cursors[variant], carriers.indptr[variant + 1]
    for code in range(coding.shape[1]):
        row, entry = x[2 * code], first
        for sample in range(TILE):
            row[sample] = 0.0
        while entry < stop and carriers.samples[unsigned(entry)] < start + TILE:
            place = unsigned(carriers.samples[unsigned(entry)] - start)
            row[place] = genetic_code(coding, variant, code, float(carriers.copies[unsigned(entry)]))
            entry += 1
        _multiply(x[2 * code + 1], row, exposure)
        cursors[variant] = entry


@vectorised
def _add_projections(main: Floats, product: Floats, tile: Floats, weighted: Floats) -> None:
    """Add Q'Wg to `main` and Q'W(g * e) to `product`, given Wg."""
    for k in range(0, len(tile) - 3, 4):
        q0, q1, q2, q3, exposure = tile[k], tile[k + 1], tile[k + 2], tile[k + 3], tile[_EXPOSURE]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for i in range(TILE):
            a, b = weighted[i], weighted[i] * exposure[i]
            a0, a1, a2, a3 = a0 + a * q0[i], a1 + a * q1[i], a2 + a * q2[i], a3 + a * q3[i]
            b0, b1, b2, b3 = b0 + b * q0[i], b1 + b * q1[i], b2 + b * q2[i], b3 + b * q3[i]
        for step, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            main[k + step] += a
            product[k + step] += b


@vectorised
def _remove_projections(z: Floats, tile: Floats, projections: Floats, column: int) -> None:
    """Turn rows `column` and `column + 1` from x into x - QQ'Wx."""
    main, product = z[column], z[column + 1]
    for k in range(0, len(projections), 4):
        q0, q1, q2, q3 = tile[k], tile[k + 1], tile[k + 2], tile[k + 3]
        a, b = projections[k:, column], projections[k:, column + 1]
        a0, a1, a2, a3, b0, b1, b2, b3 = a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]
        for i in range(TILE):
            v0, v1, v2, v3 = q0[i], q1[i], q2[i], q3[i]
            main[i] -= a0 * v0 + a1 * v1 + a2 * v2 + a3 * v3
            product[i] -= b0 * v0 + b1 * v1 + b2 * v2 + b3 * v3


@vectorised
def _square_residuals(out: Floats, null_residuals: Floats, z: Floats, effects: Floats) -> None:
    b0, b1, b2, b3, z0, z1, z2, z3 = effects[0], effects[1], effects[2], effects[3], z[0], z[1], z[2], z[3]
    for i in range(TILE):
        residual = null_residuals[i] - b0 * z0[i] - b1 * z1[i] - b2 * z2[i] - b3 * z3[i]
        out[i] = residual * residual


@vectorised
def _add_first_code(meat: Floats, last: Floats, z: Floats, full: Floats, marginal: Floats) -> None:
    """Add the part of the meat that has no second genetic code, given both models' squared residuals."""
    m00 = m10 = m11 = m20 = m21 = m22 = own = 0.0
    main, product = z[0], z[1]
    for i in range(TILE):
        q, a, b = last[i], main[i], product[i]
        wq, wa = full[i] * q, full[i] * a
        m00, m10, m11, m20, m21 = m00 + wq * q, m10 + wq * a, m11 + wa * a, m20 + wq * b, m21 + wa * b
        m22, own = m22 + full[i] * b * b, own + marginal[i] * a * a
    for row, column, value in ((0, 0, m00), (1, 0, m10), (1, 1, m11), (2, 0, m20), (2, 1, m21), (2, 2, m22)):
        meat[0, row, column] += value
    meat[1, 1, 1] += own


@cpu_kernel
def _products(
    tiles: Floats, carriers: Carriers, coding: Floats, variants: Ints, cursors: Ints, x: Floats, sums: Floats
) -> None:
    size, weighted = tiles.shape[1] - 3, x[-1]
    for number in range(len(tiles)):
        tile = tiles[number]
        for index in range(len(variants)):
            _spread(carriers, coding, variants[index], cursors, number * TILE, tile[_EXPOSURE], x)
            for column in range(sums.shape[1]):
                row = sums[index, column]
                _multiply(weighted, x[column], tile[_WEIGHTS])
                if column % 2 == 0:
                    _add_projections(row, sums[index, column + 1], tile, weighted)
                add_products(row[size : size + 1], tile[_RESIDUALS:], x[column])
                add_products(row[size + 1 : size + 2 + column], x, weighted)


@cpu_kernel
def _meat(
    tiles: Floats,
    size: int,
    carriers: Carriers,
    coding: Floats,
    solution: Solution,
    variants: Ints,
    cursors: Ints,
    z: Floats,
    meat: Floats,
) -> None:
    columns, squares, weighted = 2 * coding.shape[1], z[-3:], z[-1]
    for number in range(len(tiles)):
        tile = tiles[number]
        for index in range(len(variants)):
            variant = variants[index]
            _spread(carriers, coding, variant, cursors, number * TILE, tile[_EXPOSURE], z)
            for column in range(0, columns, 2):
                _remove_projections(z, tile, solution.projections[variant], column)
            for model in range(2):
                _square_residuals(squares[model], tile[_RESIDUALS], z, solution.effects[variant, model])
            _add_first_code(meat[index], tile[size - 1], z, squares[0], squares[1])
            for model in range(2):
                for column in range(2, columns):
                    row = meat[index, model, column + 1]
                    _multiply(weighted, squares[model], z[column])
                    add_products(row[:1], tile[size - 1 :], weighted)
                    add_products(row[1 : column + 2], z, weighted)
