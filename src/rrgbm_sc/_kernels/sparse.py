"""Passes over the non-zero counts alone."""

import math
from typing import Any

import numpy as np

from .elementary import kernel, log
from .products import LANES, add_multiple

#: A cell's logarithms of the counts below this are looked up.
_TABLED = 32


@kernel
def margins(counts: Any, rows: Any, by_gene: Any, by_cell: Any) -> int:
    """Add up y, [y > 0], y² and y × (the cell's total) by gene, and the first two by cell.

    Returns how many values are not counts.
    """
    indptr, indices, data = counts
    invalid = 0
    for j in range(len(rows)):
        values, genes = data[indptr[rows[j]] : indptr[rows[j] + 1]], indices[indptr[rows[j]] : indptr[rows[j] + 1]]
        total, nonzero = 0.0, 0
        for k in range(len(values)):
            y = values[k]
            total += y
            nonzero += y > 0
            invalid += not ((y >= 0) & (y < np.inf) & (y == np.rint(y)))
        by_cell[j, 0], by_cell[j, 1] = total, nonzero
        for k in range(len(values)):
            i, count = np.uint32(genes[k]), np.float64(values[k])
            by_gene[i, 0] += count
            by_gene[i, 1] += count > 0
            by_gene[i, 2] += count * count
            by_gene[i, 3] += count * total
    return invalid


@kernel
def log_factorials(counts: Any, rows: Any) -> float:
    indptr, _, data = counts
    small, total = np.empty(256), 0.0
    for y in range(len(small)):
        small[y] = math.lgamma(y + 1.0)
    for j in rows:
        for y in data[indptr[j] : indptr[j + 1]]:
            total += small[np.uint8(y)] if y < len(small) else math.lgamma(y + 1.0)
    return total


@kernel
def subset(counts: Any, rows: Any, new_index: Any, out: Any) -> None:
    """Copy `rows` to the CSR arrays `out`, renumbering genes and dropping those whose new index is negative."""
    indptr, indices, data = counts
    out_indptr, out_indices, out_data = out
    n = np.uint64(0)
    out_indptr[0] = 0
    for j in range(len(rows)):
        for k in range(np.uint64(indptr[rows[j]]), np.uint64(indptr[rows[j] + 1])):
            # Written whether it is kept or not, since a branch here cannot be foreseen.
            gene = new_index[np.uint32(indices[k])]
            out_indices[n], out_data[n] = gene, data[k]
            n += np.uint64(gene >= 0)
        out_indptr[j + 1] = n


@kernel
def _row_logs(values: Any, size: float, table: Any, out: Any) -> None:
    """out = log(1 + values / size). `table` is scratch space."""
    for y in range(_TABLED):
        table[y] = log(1 + y / size)
    for k in range(len(values)):
        out[k] = table[np.uint32(values[k])] if values[k] < _TABLED else log(1 + values[k] / size)


@kernel
def log_moments(counts: Any, rows: Any, size: Any, X: Any, by_gene: Any, by_cell: Any) -> None:
    """Add log(1 + y / size) and its square to the I × 2 `by_gene`, and its products with the rows of X to `by_cell`."""
    indptr, indices, data = counts
    table, logs = np.empty(_TABLED, np.float32), np.empty(len(by_gene), np.float32)
    for j in range(len(rows)):
        values, genes = data[indptr[rows[j]] : indptr[rows[j] + 1]], indices[indptr[rows[j]] : indptr[rows[j] + 1]]
        _row_logs(values, size[j], table, logs)
        for k in range(len(genes)):
            i, value = np.uint32(genes[k]), logs[k]
            by_gene[i, 0] += value
            by_gene[i, 1] += value * value
        for column in range(len(X)):
            x, total = X[column], np.float32(0)
            for k in range(len(genes)):
                total += logs[k] * x[np.uint32(genes[k])]
            by_cell[j, column] = total


@kernel
def log_products(counts: Any, rows: Any, size: Any, left: Any, out: Any) -> None:
    """out += log(1 + y / size)ᵀ left, in float32. Both are contiguous, and a multiple of LANES wide."""
    indptr, indices, data = counts
    table, logs = np.empty(_TABLED, np.float32), np.empty(len(out), np.float32)
    for j in range(len(rows)):
        values, genes = data[indptr[rows[j]] : indptr[rows[j] + 1]], indices[indptr[rows[j]] : indptr[rows[j] + 1]]
        _row_logs(values, size[j], table, logs)
        for column in range(0, 4 * left.shape[1], 4 * LANES):
            source, target = np.int64(left.ctypes.data) + j * left.strides[0], np.int64(out.ctypes.data)
            for k in range(len(genes)):
                add_multiple(logs[k], source + column, target + column + genes[k] * out.strides[0])


@kernel
def dense_logs(counts: Any, rows: Any, size: Any, out: Any) -> None:
    """Write log(1 + y / size) to the zeros of the cells × genes `out`."""
    indptr, indices, data = counts
    table, logs = np.empty(_TABLED, np.float32), np.empty(out.shape[1], np.float32)
    for j in range(len(rows)):
        values, genes = data[indptr[rows[j]] : indptr[rows[j] + 1]], indices[indptr[rows[j]] : indptr[rows[j] + 1]]
        _row_logs(values, size[j], table, logs)
        for k in range(len(genes)):
            out[j, np.uint32(genes[k])] = logs[k]
