"""The design as the effects see it: which columns are groups of cells, and how they overlap."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._counts.blocks import in_threads
from ..parts.gram import Gram
from ..parts.likelihood import Table
from ..parts.relatives import Relatives
from ..parts.terms import Terms
from .nesting import Nesting
from .strata import Strata

#: Groups × genes that are worked on at once, so that the temporary arrays stay in cache.
_TILE_ENTRIES = 2**18
#: Where Z₀ explains less than this share of any contrast, leaving it out of the curvature costs no further round.
_NEGLIGIBLE_OVERLAP = 0.1
#: Z₀ takes less from a level than C says where it lowers a gene. This share is put back, against overshooting.
_UNEQUAL = 0.25
#: Guides that meet only by chance share less of their cells than this, so their differences can be ignored.
_LEAST_SHARE = 0.03


def is_screen(terms: Terms) -> bool:
    """Whether the design compares groups of cells with a baseline. Otherwise it is a regression, as in the paper."""
    return terms.has_intercept and has_groups(terms.Z)


def has_groups(Z: sp.csr_matrix) -> bool:
    """Whether some column is an indicator, or is zero in most cells."""
    n_cells = Z.getnnz(0)
    return bool(((_indicators(Z) | (n_cells < Z.shape[0] / 2)) & (n_cells > 0)).any())


class Groups:
    """The G columns of D = [Z | rest].

    If Z holds a categorical, `levels` flags its columns and `rest`, the cells in none of them. The controls are then a
    group like any other, with a chance state of its own. Without one, `rest` is every cell and the only level.
    Each context has a `rest` of its own.
    """

    def __init__(self, terms: Terms, relatives: Relatives, n_jobs: int) -> None:
        Z, self._n_jobs = terms.Z, n_jobs
        J, self.n_covariates = Z.shape
        levels, baselines = (
            _categorical(Z),
            relatives.baselines if len(relatives.baselines) else terms.dense_columns[:1],
        )
        context = (terms.Z_adjust[:, baselines] @ np.arange(len(baselines))).astype(np.int64)
        cells = np.flatnonzero(Z @ levels.astype(float) == 0)
        with_rest, column = np.unique(context[cells], return_inverse=True)
        #: For each `rest`, the column of Z₀ that is its baseline.
        self.rest_baselines = baselines[with_rest]
        Z = sp.hstack([Z, sp.csr_matrix((np.ones(len(cells)), (cells, column)), (J, len(with_rest)))], "csr")
        self.levels = np.r_[levels, np.ones(len(with_rest), bool)]
        self.overlap = not self.levels.all()
        self.strata = Strata(np.r_[relatives.context[: self.n_covariates], with_rest], self.levels)
        self.design, self.binary = Z, bool((Z.data == 1).all())
        self.n_cells = Z.getnnz(0)
        self._order = terms.batch * Z.shape[1] + (Z @ (np.arange(Z.shape[1]) * self.levels)).astype(np.int64)

        #: c: how much a cell counts in a typical gene. It levels off for deep cells, and has mean 1.
        self.cell_weights = terms.size / (terms.size + 0.5)
        self.cell_weights /= self.cell_weights.mean()
        root = sp.diags(np.sqrt(self.cell_weights))
        weighted, adjust = root @ Z, Gram(root @ terms.Z_adjust)
        self._joint = Gram(sp.hstack([adjust.Z, weighted]))
        cross = (adjust.Z.T @ weighted).toarray()
        #: L₀ × G: the regression of each column on Z₀
        self.regression = adjust.solve(cross).astype(np.float32)
        gram = sp.csr_matrix(weighted.T @ weighted)
        totals = Z.T @ self.cell_weights
        self.shares = _shares(gram, self.n_covariates)
        whole = np.maximum(np.bincount(context, self.cell_weights, len(baselines)), 1e-30)[self.strata.of]
        #: n: Σ c z² for a level, and the same around its mean for another column
        self.sizes = np.maximum(gram.diagonal() - ~self.levels * totals**2 / whole, 1e-6 * gram.diagonal() + 1e-12)
        self._correlate = self._correlation(gram, cross, totals / np.sqrt(whole * self.sizes))
        # Where the design is balanced, the batches' scores cancel in every group. So do those of the contexts.
        batches = [] if self.orthogonal else [own for own in terms.categoricals if own[0] not in baselines]
        self.nesting = Nesting(cross, batches, self.levels) if batches else None
        self.shared = Curvature(self, self.sizes[:, None].astype(np.float32))
        #: G × 1: the share of a column's information that is left once Z₀ is fitted
        self.own = self.shared.diagonal / self.sizes[:, None]
        # Groups that overlap would each take the whole of an effect that they share.
        scale = np.sqrt(self.shared.diagonal) + 1e-6 * np.sqrt(self.sizes[:, None])
        scale[self.n_covariates :] = np.inf
        self.step = min(1.0, 1.3 / max(_largest_eigenvalue(lambda x: self.shared @ (x / scale) / scale, len(scale)), 1))

    def _correlation(self, gram: sp.csr_matrix, cross: np.ndarray, mean: np.ndarray) -> Callable | None:
        """C: the columns' correlations once Z₀ is regressed out, with the levels' means put back. None for I."""
        scale, share = 1 / np.sqrt(self.sizes), mean[:, None] * self.strata.indicators
        left = np.hstack([cross.T * scale[:, None], -share]).astype(np.float32)
        right = np.vstack([self.regression * scale, share.T]).astype(np.float32)
        self.visible = np.ones((len(scale), 1), np.float32)
        if not self.overlap and _largest_eigenvalue(lambda x: left @ (right @ x), len(scale)) < _NEGLIGIBLE_OVERLAP:
            return None
        left *= 1 if self.overlap else 1 - _UNEQUAL
        matrix = sp.csr_matrix(sp.diags(scale) @ gram @ sp.diags(scale) + 1e-5 * sp.identity(len(scale)), dtype="f4")
        self.visible[:, 0] = np.maximum(matrix.diagonal() - np.einsum("lk,kl->l", left, right), 1e-5)
        if len(scale) ** 2 > 20 * matrix.nnz + 2 * left.size:
            return lambda x: matrix @ x - left @ (right @ x)
        return (matrix.toarray() - left @ right).__matmul__

    @property
    def orthogonal(self) -> bool:
        return self._correlate is None

    def correlate(self, values: np.ndarray) -> np.ndarray:
        return values if self._correlate is None else self._correlate(values)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """G × n `values`, with the levels' weighted mean taken from the levels. Their baseline makes up for it."""
        return values - self.levels[:, None] * self.strata.means(values, self.sizes[:, None].astype(values.dtype))

    def within(self, scores: np.ndarray) -> np.ndarray:
        """What the design leaves of J × n `scores`, whose variances are in proportion to the cells' weights."""
        root = np.sqrt(self.cell_weights)[:, None]
        return root * self._joint.residuals(scores / root)

    def variances(self, squares: np.ndarray, pooled: np.ndarray | float, pooled_cells: float) -> np.ndarray:
        """G × n: each group's variance per unit weight, from the `squares` of `within`. It is never below `pooled`."""
        design, n = self.design.power(2).T, self.n_cells[:, None]
        own = (design @ squares) / np.maximum(design @ self.cell_weights, 1e-30)[:, None]
        return np.maximum((n * own + pooled_cells * pooled) / (n - 1 + pooled_cells), pooled)

    def table(self, values: np.ndarray) -> Table:
        return Table(self.design, values, self._order, self.binary)

    def by_tile(self, function: Callable[[slice], Any], n_genes: int) -> list:
        """`function` of each tile of genes, in order."""
        n_tiles = -(-n_genes // max(_TILE_ENTRIES // len(self.sizes), 64))
        edges = np.linspace(0, n_genes, n_tiles + n_tiles % 2 * (n_tiles > 1) + 1).astype(int)
        return self.in_threads(function, map(slice, edges[:-1], edges[1:]))

    def in_threads(self, function: Callable[[Any], Any], items: Iterable) -> list:
        return list(in_threads(function, list(items), self._n_jobs))


class Curvature:
    """H = S P C P S for each of n genes, whose G × n `weights` are S².

    P takes out what the gene's baselines can fit. For one categorical C = I, and H is exact. Otherwise it is an
    approximation, which sets the length of steps but not where they end.
    """

    def __init__(self, groups: Groups, weights: np.ndarray) -> None:
        self.groups, self.weights = groups, weights
        self._levels, self._strata = groups.levels.astype(weights.dtype)[:, None], groups.strata
        self._inverse_total = 1 / np.maximum(self._strata.sums(weights), 1e-30)
        self._root = weights if groups.orthogonal else np.sqrt(weights)

    @property
    def diagonal(self) -> np.ndarray:
        left = self.groups.visible - self.weights * (self._levels * self._strata.each(self._inverse_total))
        return self.weights * np.maximum(left, 0, out=left)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        if self.groups.orthogonal:
            return self.profiled(self.weights * values)
        mean = self._per_weight(self.weights * values)
        scaled = self._root * (values - self._levels * mean)
        product = self.groups.correlate(scaled)
        return self.profiled(self._root * (product + self._apart * scaled if self.groups.overlap else product))

    @cached_property
    def _apart(self) -> np.ndarray:
        """C is right where groups that overlap have equal weights per cell. This makes up for their differences."""
        root = self._root / np.sqrt(self.groups.sizes, dtype=self._root.dtype)[:, None]
        own, shared = root * root, self.groups.shares
        reach, theirs = shared @ np.ones((len(root), 1), root.dtype), shared @ own
        apart = reach * own + theirs - 2 * root * (shared @ root)
        return np.maximum(apart, 0) / (np.maximum(reach, 1) * own + theirs + 1e-30)

    def profiled(self, scores: np.ndarray) -> np.ndarray:
        """What is left of `scores`, in place, once the baselines have made the levels' sums zero."""
        taken = self.weights * self._per_weight(scores)
        scores -= taken if self.groups.orthogonal else taken * self._levels
        return scores

    def _per_weight(self, scores: np.ndarray) -> np.ndarray:
        return self._strata.each(self._strata.sums(scores) * self._inverse_total)

    def along(self, directions: np.ndarray) -> np.ndarray:
        """N × n: about rᵀHr, for each column r of the G × N `directions`."""
        centred = self.groups.centred(directions)
        squares = (centred * centred).T @ self.weights
        taken = self._strata.products(centred, self.weights) ** 2 * self._inverse_total[:, None]
        squares -= np.minimum(taken.sum(0), squares)
        if not self.groups.orthogonal:
            seen = np.maximum((centred * (self.groups.shared @ centred)).sum(0), 0)
            squares *= (seen / (self.groups.sizes @ centred**2 + 1e-30))[:, None]
        return squares


def _shares(gram: sp.csr_matrix, n_covariates: int) -> sp.csr_matrix:
    """G × G: the share of a covariate's weight that lies in the cells of another, where that is not small."""
    entries, own = gram.tocoo(), gram.diagonal() + 1e-30
    row, column, share = entries.row, entries.col, np.abs(entries.data) / own[entries.row]
    kept = (row != column) & (np.maximum(row, column) < n_covariates) & (share > _LEAST_SHARE)
    return sp.csr_matrix((share[kept], (row[kept], column[kept])), gram.shape, np.float32)


def _indicators(Z: sp.csr_matrix) -> np.ndarray:
    n_cells = Z.getnnz(0)
    return ((Z == 1).getnnz(0) == n_cells) & (n_cells < Z.shape[0])


def _categorical(Z: sp.csr_matrix) -> np.ndarray:
    """Flags of the longest run of indicators that share no cell, unless they are only some of many guides."""
    columns, indicator = sp.csc_matrix(Z), _indicators(Z)
    last = np.full(Z.shape[0], -1)
    best, start = range(0), 0
    for column in range(Z.shape[1]):
        rows = columns.indices[columns.indptr[column] : columns.indptr[column + 1]]
        if not indicator[column] or last[rows].max(initial=-1) >= start:
            start = column + (not indicator[column])
        last[rows] = column
        best = max(best, range(start, column + 1), key=len)
    chosen = np.isin(np.arange(Z.shape[1]), best)
    crossed = (columns[:, chosen].T @ columns[:, indicator & ~chosen]).getnnz(0)
    return chosen & ((crossed > len(best) / 2).all() and len(best) > len(crossed))


def _largest_eigenvalue(times: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    x, value = np.random.default_rng(0).standard_normal((size, 1), np.float32), 0.0
    for _ in range(30):
        x = times(x / (np.linalg.norm(x) + np.float32(1e-30)))
        value = float(np.linalg.norm(x))
    return value
