"""From a gene sweep to a quadratic model of the likelihood, in the groups' effects alone."""

from typing import NamedTuple

import numpy as np

from ..._kernels.mixtures import DOUBT_STEP
from ..parts.likelihood import GeneSums
from ..parts.terms import Terms
from .groups import Curvature, Groups
from .states import States

#: A group has had a burst if its spread exceeds this many times its due by more than this share of the gene's whole
#: spread. A bound on the ratio alone would catch bursts in small groups only, and so set those apart from the controls.
_DUE, _BURST_SHARE = 1.5, 0.5
#: A specific effect is judged by the spread in its own group, where that is more than this many times the pooled one.
#: The latter counts as this many cells.
_OWN_RATIO, _POOLED_CELLS = 3.0, 5.0


class Evidence(NamedTuple):
    """ℓ(T) ≈ Σ_i `natural`_iᵀ T_i - T_iᵀ H_i T_i / 2, where H is the `Curvature` of `weights`. All are G × I."""

    natural: np.ndarray
    weights: np.ndarray
    scratch: np.ndarray
    doubt: np.ndarray  #: uint8: by how many `DOUBT_STEP`s the variance of a specific effect exceeds 1 / H


def overdispersion(sums: GeneSums, groups: Groups, terms: Terms) -> np.ndarray:
    """φ: each gene's variance within groups, over the family's."""
    rows = (groups.levels & (groups.n_cells > 1)).astype(np.float32)
    inverse = 1 / np.maximum(groups.n_cells, 1).astype(np.float32)
    n_free = terms.n_cells - groups.levels.sum()
    used = min((terms.adjust.rank + len(sums.score) - terms.dense.shape[1] - 1) / max(n_free, 1), 0.5)

    def pool(genes: slice) -> np.ndarray:
        score, fisher, squares = (sums.columns[:, part, genes] for part in range(3))
        within = np.maximum(rows @ squares - (rows * inverse) @ (score * score), 0)
        return (within + 1e-6) / ((rows * (1 - inverse)) @ fisher * (1 - used) + 1e-6)

    return np.concatenate(groups.by_tile(pool, terms.n_genes))


def gather(
    sums: GeneSums, table: np.ndarray, pooled: np.ndarray, states: States, groups: Groups, terms: Terms
) -> Evidence:
    """Overwrites `sums.columns`. `pooled` is each gene's overdispersion."""
    adjust, batch_scores, batch_weights = _adjust_scores(sums, groups, terms)
    levels, n = groups.levels.astype(np.float32), np.maximum(groups.n_cells, 1).astype(np.float32)[:, None]
    others, strata = np.flatnonzero(~groups.levels), groups.strata
    pooled, calm = np.maximum(pooled, 1).astype(np.float32), states.calm.astype(np.float32)[:, None]
    doubt = np.empty(table.shape, np.uint8)

    def convert(genes: slice) -> None:
        score, fisher, squares = (sums.columns[:, part, genes].copy() for part in range(3))
        fisher += np.float32(1e-12)
        within, due = squares - score * score / n, pooled[genes] * fisher
        excess = within - _DUE * due - _BURST_SHARE * (levels @ due)
        private = np.minimum(calm * states.private[genes].astype(np.float32), 1)
        variance = np.maximum(excess, 0) / fisher + pooled[genes] * private
        own = (n * within / fisher + _POOLED_CELLS * pooled[genes]) / (n - 1 + _POOLED_CELLS)
        own += (private - np.float32(_OWN_RATIO)) * pooled[genes]
        doubt[:, genes] = np.clip((own / variance - 1) / DOUBT_STEP, 0, 255)
        if groups.nesting is not None:
            score -= groups.nesting.due(batch_scores[:, genes], batch_weights[:, genes], fisher)
        if len(others):
            linear = fisher[others] if groups.binary else sums.columns[others, 3, genes]
            mean = linear / strata.each(strata.sums(fisher), others)
            score[others] -= mean * strata.each(strata.sums(score), others)
            fisher[others] = np.maximum(fisher[others] - mean * linear, 1e-6 * fisher[others])
        score -= groups.regression.T @ adjust[:, genes]
        curvature = Curvature(groups, fisher / variance)
        sums.columns[:, 0, genes] = curvature.profiled(score / variance) + curvature @ table[:, genes]
        sums.columns[:, 1, genes] = curvature.weights

    groups.by_tile(convert, terms.n_genes)
    return Evidence(sums.columns[:, 0], sums.columns[:, 1], sums.columns[:, 2], doubt)


def _adjust_scores(sums: GeneSums, groups: Groups, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The L₀ × I scores of B₀ that are left if the nesting batches, or else the intercept, have none.

    Also returns the scores and the weights of those.
    """
    D, dense, batch = terms.dense.shape[1], terms.dense_columns, terms.batch_columns
    scores, first = np.empty((terms.n_adjust, terms.n_genes), np.float32), groups.nesting
    batches = sums.batches if len(batch) else np.zeros((0, 1 + D, terms.n_genes), np.float32)
    scores[dense], scores[batch] = sums.score[:D], batches[:, 0]
    if first is not None and first.columns[0] in batch:
        own, weights = batches[:, 0], batches[:, 1]
        scores[dense] -= np.einsum("bpi,bi->pi", batches[:, 1 : D + 1], own / np.maximum(weights, 1e-30))
        scores[batch] = 0
    else:
        rows = np.array([0]) if first is None else np.flatnonzero(np.isin(dense, first.columns))
        own, weights = sums.score[rows].astype(np.float32), sums.information[rows, rows].astype(np.float32)
        for row, step in zip(rows, own / np.maximum(weights, 1e-30), strict=True):
            scores[dense] -= sums.information[row, :D] * step
            scores[batch] -= batches[:, 1 + row] * step
    # Each context's baseline is profiled out with the gene's own weights too.
    scores[groups.rest_baselines] = 0
    return scores, own, weights
