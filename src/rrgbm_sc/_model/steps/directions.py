"""The leading directions of the log counts, from which a fit starts. They are exact, so no random numbers enter."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._counts import Block, CountSource, Partial, Rows
from ..._kernels import sparse, tiles
from ..._kernels.products import LANES
from ..parts.gram import Gram
from ..parts.terms import Terms

#: The directions are those of this many of the most variable genes. All genes are then regressed on them.
_N_GENES = 800


class Directions(NamedTuple):
    """Strongest first, with the regression of each gene on them."""

    R: np.ndarray  #: (L₀ + L) × n, with [Z₀ | Z] R orthogonal to Z₀
    programs: np.ndarray  #: n × I
    V: np.ndarray  #: J × m
    latent: np.ndarray  #: m × I
    dense: np.ndarray  #: D × I
    depth: np.ndarray  #: J × K: the regression of each cell on X
    further: np.ndarray  #: I × k: the directions after those of V, on the variable genes alone


def directions(counts: CountSource, terms: Terms, n_rank: int, n_latent: int, n_further: int) -> Directions:
    """Inside the span of Z for R, and outside it for V."""
    root = np.sqrt(np.minimum(terms.size, 1))[:, None]
    joint, adjust = (Gram(sp.diags(root[:, 0]) @ Z) for Z in (terms.joint.Z, terms.Z_adjust))
    room, free = terms.n_genes - terms.X.shape[1], terms.n_cells - joint.rank
    n, m = min(n_rank, terms.covariate_rank, room), min(n_latent, free, room)
    # The logarithm leaves a trace of depth in sparse counts, which would pass for a latent factor.
    size = joint.residuals(root * np.log(terms.size)[:, None])
    size = orthonormal(size) if m < free and np.abs(size).max() > 1e-6 else size[:, :0]

    logs = _LogCounts(counts, terms)
    chosen = np.zeros(terms.n_genes, bool)
    chosen[np.argsort(-logs.excess, kind="stable")[: max(_N_GENES, 2 * (n + m + n_further))]] = True
    probes, cells = np.zeros((terms.n_genes, n + m + n_further)), np.zeros((terms.n_cells, 0))
    if probes.size:
        probes[chosen] = _principal(counts, chosen, terms, logs, root, (joint, adjust, size), n, m + n_further)
        leading = probes[chosen, : n + m]
        (cells,) = counts.sweep(partial(_times, chosen, leading.astype("f4")), terms.size).cells
        cells = cells + logs.shift[chosen] @ leading
    inside, outside = root * cells[:, :n], root * cells[:, n:]
    # Twice, because where the counts have too few directions, QR makes up ones from outside the subspace.
    for _ in range(2):
        inside = orthonormal(adjust.residuals(inside) - joint.residuals(inside))
        outside = orthonormal(joint.residuals(outside - size @ (size.T @ outside)))
    dense = root * terms.dense
    products = logs.transposed_times(root * np.hstack([inside, outside, dense])).T
    return Directions(
        joint.coefficients(inside),
        products[:n],
        outside / root,
        products[n : n + m],
        np.linalg.pinv(dense.T @ dense, hermitian=True) @ products[n + m :],
        logs.depth,
        probes[:, n + m :],
    )


def _principal(
    counts: CountSource,
    chosen: np.ndarray,
    terms: Terms,
    logs: "_LogCounts",
    root: np.ndarray,
    spans: tuple,
    n: int,
    m: int,
) -> np.ndarray:
    """The `chosen` genes' leading, standardised eigenvectors between groups, and then within them."""
    joint, adjust, size = spans
    probes = np.zeros((chosen.sum(), n + m))
    scale, design = logs.scale[chosen], sp.hstack([joint.Z, size], "csr", np.float32)
    work = partial(_products, chosen, logs.mean[chosen].astype("f4"))
    gram, cross = counts.sweep(work, terms.size, root.astype("f4"), design).sums
    # The sums were taken around each gene's mean, which float32 needs. Without an intercept, that mean matters.
    centre = logs.mean[chosen] + logs.shift[chosen]
    cross, on_size = np.vsplit(cross.astype(float), [joint.Z.shape[1]])
    within = gram - cross.T @ joint.solve(cross) - on_size.T @ on_size
    cross += np.outer(joint.Z.T @ root[:, 0], centre)
    between = cross.T @ joint.solve(cross) - cross[: terms.n_adjust].T @ adjust.solve(cross[: terms.n_adjust])

    depth = orthonormal((scale * logs.slope[chosen])[:, None] * terms.X[chosen])
    for matrix, columns in ((between, probes[:, :n]), (within, probes[:, n:])):
        if width := min(columns.shape[1], len(matrix)):
            matrix = matrix * scale * scale[:, None]
            matrix -= depth @ (depth.T @ matrix)
            matrix -= (matrix @ depth) @ depth.T
            wanted = len(matrix) - width, len(matrix) - 1
            vectors = scipy.linalg.eigh(matrix.astype(np.float32), subset_by_index=wanted)[1]
            columns[:, :width] = scale[:, None] * vectors[:, ::-1]
    return probes


class _LogCounts:
    """log(1 + y / size), with each gene shifted so that its average is near its log mean, as a linear operator.

    For large counts this is η less the depth. For small ones it varies less than η, which suits a start.
    """

    def __init__(self, counts: CountSource, terms: Terms) -> None:
        self._counts, self._size = counts, terms.size
        (sums,), (self.depth,) = counts.sweep(partial(_moments, (terms.X / terms.n_genes).astype("f4")), self._size)
        self.mean, square = sums.T / terms.n_cells
        variance = np.maximum(square - self.mean**2, 0)
        #: How fast the transformed count follows η, and the inverse of its standard deviation.
        self.slope = -np.expm1(-self.mean)
        self.scale = 1 / np.sqrt(variance + 5 / terms.n_cells * (1 - self.slope) + 1e-3)
        rate = counts.margins.gene_total / terms.size.sum()
        #: About how far the variance exceeds that of Poisson counts.
        self.excess = variance - rate / (2 + 0.3 * rate + rate**2)
        self.shift = self.slope * np.log(np.expm1(self.mean)) + (1 - self.slope) * np.log(rate) - self.mean
        self.shift -= terms.gene_offset + (0 if terms.entry_offset is None else terms.entry_offset.mean(0))
        self.depth = self.depth + self.shift @ terms.X / terms.n_genes

    def transposed_times(self, left: np.ndarray) -> np.ndarray:
        products = self._counts.sweep(_transposed_times, self._size, left.astype(np.float32)).sums[0]
        return products + np.outer(self.shift, left.sum(0))


def _logs(block: Block, genes: np.ndarray, size: np.ndarray) -> np.ndarray:
    chunk = block.chunk.take(block.rows, genes)
    logs = np.zeros((len(size), chunk.n_genes), np.float32)
    sparse.dense_logs(chunk[:3], np.arange(len(size)), size, logs)
    return logs


def _moments(X: np.ndarray, block: Block, size: np.ndarray) -> Partial:
    by_gene, by_cell = np.zeros((len(X), 2), np.float32), np.empty((len(size), X.shape[1]), np.float32)
    sparse.log_moments(block.chunk[:3], block.rows, size, X.T.copy(), by_gene, by_cell)
    return Partial((by_gene,), (by_cell,))


def _products(
    genes: np.ndarray, mean: np.ndarray, block: Block, size: np.ndarray, root: np.ndarray, design: sp.csr_matrix
) -> Partial:
    logs, present = _logs(block, genes, size), np.unique(design.indices)
    logs -= mean
    logs *= root
    return Partial((logs.T @ logs, Rows(present, design[:, present].T @ logs, design.shape[1])))


def _times(genes: np.ndarray, right: np.ndarray, block: Block, size: np.ndarray) -> Partial:
    return Partial((), (_logs(block, genes, size) @ right,))


def _transposed_times(block: Block, size: np.ndarray, left: np.ndarray) -> Partial:
    padded = tiles.padded(left, LANES)
    products = np.zeros((block.chunk.n_genes, padded.shape[1]), np.float32)
    sparse.log_products(block.chunk[:3], block.rows, size, padded, products)
    return Partial((products[:, : left.shape[1]],))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    return np.linalg.qr(columns)[0]
