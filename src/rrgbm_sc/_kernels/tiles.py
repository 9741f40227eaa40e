"""Sweeps over a block of cells, one cache-sized tile at a time, so that no cells × genes array ever exists."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .elementary import kernel
from .families import negative_binomial_derivatives, negative_binomial_row, poisson_row
from .products import COLUMNS, ROWS, combine, dots

#: Only the Poisson can exceed this, and the squares of such sums would overflow float32.
_LARGEST_SCORE = np.float32(1e9)
TILE_CELLS = 16
TILE_GENES = 40 * COLUMNS


class Predictor(NamedTuple):
    """A block's linear predictor, `cells @ genes + base[group] + offset`, in float32.

    For the negative binomial it includes log α.
    """

    cells: np.ndarray  #: n × P
    genes: np.ndarray  #: P × I, `padded`
    base: np.ndarray  #: one row of I for each batch
    group: np.ndarray  #: n, each cell's row of `base`; cells of one batch should be neighbours
    offset: np.ndarray  #: n × I, or empty
    cell_size: np.ndarray  #: n; with `gene_size`, the two factors of 1/α
    gene_size: np.ndarray  #: I, or empty for the Poisson


class Lookup(NamedTuple):
    """A further term of the predictor, `design @ table`, for a sparse design; and its derivatives.

    The design is in CSR form. Its columns are numbered among those that the block has.
    """

    indptr: np.ndarray  #: n + 1
    indices: np.ndarray
    values: np.ndarray
    columns: np.ndarray  #: each column's row of `table`
    table: np.ndarray  #: G × I
    #: By gene only: columns × 3 × I sums of zE, z²F and z²E², with F for Fisher's information. A fourth would be zF.
    sums: np.ndarray


class Sums(NamedTuple):
    """What a sweep adds up: features of the other side, weighted by the score E and by the information W.

    By gene, the features are n × F and the totals F × I. By cell, the features are F × I, `padded`, and the
    totals n × F.
    """

    score_features: np.ndarray
    information_features: np.ndarray
    score: np.ndarray
    information: np.ndarray
    #: By gene only: for each run of cells in one batch, the first row of `score` and the first rows of `information`.
    runs: np.ndarray
    gene_dispersion: np.ndarray  #: 2 × I, score and information for log α
    cell_dispersion: np.ndarray  #: n × 2


def padded(rows: np.ndarray, multiple: int = COLUMNS) -> np.ndarray:
    """With columns of zeros up to the width that the products need."""
    out = np.zeros((len(rows), -(-rows.shape[1] // multiple) * multiple), np.float32)
    out[:, : rows.shape[1]] = rows
    return out


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into the cache. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        read, keep_close, is_data = word(0), word(2), word(1)
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind),
            [address, read, keep_close, is_data],
        )
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@kernel
def _scatter(counts: Any, start: int, stop: int, first: int, last: int, out: Any) -> Any:
    """Write a cell's counts for the genes in [first, last) to `out`, and return where its next tile starts."""
    _, indices, data = counts
    k, one, four = np.uint64(start), np.uint64(1), np.uint64(4)
    # The genes are sorted, so one test serves four counts.
    while k + four <= np.uint64(stop) and indices[k + four - one] < last:
        for entry in range(k, k + four):
            out[np.uint64(indices[entry] - first)] = data[entry]
        k += four
    while k < np.uint64(stop) and indices[k] < last:
        out[np.uint64(indices[k] - first)] = data[k]
        k += one
    return np.int64(k)


@kernel
def _drain(source: Any, total: Any, kept: Any, first: int) -> None:
    """Add `source` to the columns of `total` from `first` on, copy its top rows to `kept`, and clear it."""
    for f in range(len(total)):
        row = total[f, first : first + TILE_GENES]
        part = source[f]
        if f < kept.shape[0]:
            copy = kept[f, first:]
            for i in range(len(row)):
                copy[i] = part[i]
        for i in range(len(row)):
            row[i] += part[i]
            part[i] = 0


@kernel
def _add(source: Any, factor: Any, total: Any) -> None:
    for i in range(len(total)):
        total[i] += factor * source[i]


@kernel
def _add_derivatives(e: Any, fisher: Any, z: Any, sums: Any, first: int) -> None:
    scores, weights, squares = sums[0, first:], sums[1, first:], sums[2, first:]
    for i in range(len(e)):
        score = z * min(max(e[i], -_LARGEST_SCORE), _LARGEST_SCORE)
        scores[i] += score
        weights[i] += z * z * min(fisher[i], _LARGEST_SCORE)
        squares[i] += score * score
    if len(sums) > 3:
        _add(fisher, z, sums[3, first : first + len(e)])


@kernel
def sweep(
    counts: Any, rows: Any, predictor: Predictor, lookup: Lookup, sums: Sums, by_gene: bool, value: bool
) -> float:
    """Fill `sums`. With `value`, return the part of the log-likelihood that depends on the mean."""
    indptr = counts[0]
    n_cells, n_genes = len(rows), predictor.base.shape[1]
    # The padding keeps the rows of a tile out of each other's cache sets.
    w = np.zeros((TILE_CELLS, TILE_GENES + 16), np.float32)
    e = np.zeros((TILE_CELLS, TILE_GENES + 16), np.float32)
    y = np.zeros(TILE_GENES, np.float32)
    score = np.zeros((len(sums.score) + ROWS if by_gene else 0, TILE_GENES + 16), np.float32)
    information = np.zeros((len(sums.information) + ROWS if by_gene else 0, TILE_GENES + 16), np.float32)
    cursor, ends = np.empty(n_cells, np.int64), np.empty(n_cells, np.int64)
    for j in range(n_cells):
        cursor[j], ends[j] = indptr[rows[j]], indptr[rows[j] + 1]
    total = 0.0
    for first in range(0, n_genes, TILE_GENES):
        last = min(first + TILE_GENES, n_genes)
        width = last - first
        span = -(-width // COLUMNS) * COLUMNS
        low, run = 0, 0
        while low < n_cells:
            high = low + 1
            while high < min(low + TILE_CELLS, n_cells) and predictor.group[high] == predictor.group[low]:
                high += 1
            w_tile, e_tile = w[: high - low, :span], e[: high - low, :span]
            combine(predictor.cells[low:high, :], predictor.genes[:, first : first + span], w_tile, False)
            base = predictor.base[predictor.group[low], first:last]
            for j in range(low, high):
                w_row, e_row = w[j - low, :width], e[j - low, :width]
                if predictor.offset.size:
                    _add(predictor.offset[j, first:last], np.float32(1), w_row)
                for k in range(lookup.indptr[j], lookup.indptr[j + 1]):
                    _add(lookup.table[lookup.columns[lookup.indices[k]], first:last], lookup.values[k], w_row)
                start = cursor[j]
                cursor[j] = _scatter(counts, start, ends[j], first, last, y)
                # Each cell's counts are a stream of their own, too many for the processor to foresee.
                ahead = cursor[min(j + 2, n_cells - 1)]
                for k in range(ahead, ahead + cursor[j] - start + 32, 16):
                    _prefetch(counts[1], k)
                    _prefetch(counts[2], k)
                if not predictor.gene_size.size:
                    total += poisson_row(w_row, e_row, y, base)
                elif value:
                    terms = negative_binomial_row(
                        w_row,
                        e_row,
                        y,
                        base,
                        predictor.gene_size[first:last],
                        predictor.cell_size[j],
                        sums.gene_dispersion[0, first:last],
                        sums.gene_dispersion[1, first:last],
                    )
                    total += terms[0]
                    sums.cell_dispersion[j, 0] += terms[1]
                    sums.cell_dispersion[j, 1] += terms[2]
                else:
                    size = predictor.gene_size[first:last]
                    negative_binomial_derivatives(w_row, e_row, y, base, size, predictor.cell_size[j])
                if by_gene:
                    for k in range(lookup.indptr[j], lookup.indptr[j + 1]):
                        _add_derivatives(e_row, y, lookup.values[k], lookup.sums[lookup.indices[k]], first)
                for i in range(width):
                    y[i] = 0
            if by_gene:
                combine(sums.score_features[low:high, :].T, e_tile, score[:, :span], True)
                combine(sums.information_features[low:high, :].T, w_tile, information[:, :span], True)
                if high == n_cells or predictor.group[high] != predictor.group[low]:
                    _drain(score, sums.score, sums.runs[run, :1], first)
                    _drain(information, sums.information, sums.runs[run, 1:], first)
                    run += 1
            else:
                dots(e_tile, sums.score_features[:, first : first + span], sums.score[low:high])
                dots(w_tile, sums.information_features[:, first : first + span], sums.information[low:high])
            low = high
    return total
