"""Negative binomial dispersions: log α_ij = ω + s_i + t_j, with s and t standard normal a priori."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._counts import Margins
from .parameters import Move, Parameters

#: Without a floor on s and t, a latent factor can fit one gene or sample exactly and give it all the weight.
_FLOOR = -4.0
#: ω is N(-2, 4²) a priori, which only matters in that it stops ω from running off on Poisson counts.
_OMEGA_MEAN, _OMEGA_PRECISION = -2.0, 1 / 16
_LONGEST_STEP = 3.0
#: A gene with fewer counts than this may show no clump, however usual clumps are.
_TELLING_COUNTS = 20


class Leverage(NamedTuple):
    """What fitting the means takes out of the residuals, which would make the dispersions too small."""

    genes: np.ndarray  #: the degrees of freedom that each gene's coefficients take; zero for no correction
    cells: np.ndarray  #: how they are shared among the cells, up to a factor


def factors(p: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The per-gene and per-cell factors of α."""
    return np.exp(p.omega + p.s), np.exp(p.t)


def start(margins: Margins) -> tuple[np.ndarray, ...]:
    """s, t, ω and the strides, from the moments of a model with depth and gene means alone."""
    share = margins.cell_total / margins.cell_total.sum()
    squares = margins.gene_total**2 * (share**2).sum()
    cross = margins.gene_total * margins.gene_by_depth / margins.cell_total.sum()
    alpha = (margins.gene_squares - 2 * cross + squares - margins.gene_total) / squares
    # A large α is mostly the work of effects and states. If most genes have one, counts come in clumps, and from a
    # lower start ω would take a round for each unit.
    seen = alpha[margins.gene_total >= _TELLING_COUNTS]
    alpha = np.clip(alpha, 1e-3, max(np.median(seen), 1) if len(seen) else 1)
    # A gene's own estimate counts only as far as there are counts to support it.
    information = 0.5 * squares * (alpha / (1 + alpha * margins.gene_total / len(share))) ** 2
    omega = np.average(np.log(alpha), weights=squares / (squares + 100))
    s, t = (np.log(alpha) - omega) * information / (information + 4), np.zeros(len(share))
    return s, t, np.array([omega]), np.outer([0, _LONGEST_STEP], np.ones(len(s) + len(t)))


def step(p: Parameters, by_gene: np.ndarray, by_cell: np.ndarray, gene_weight: np.ndarray, leverage: Leverage) -> Move:
    """A step from the sums by gene and by cell of the score for log α, and of the information for r = 1/α times r²."""
    n_genes, n_cells = len(p.s), len(p.t)
    alpha = np.exp(p.omega + p.s + np.median(p.t))
    # For nearly normal counts, with u = αμ / (1 + αμ), Fisher's information is ½ Σ u².
    u = np.minimum(alpha * gene_weight / n_cells, 1)
    fisher = 0.5 * n_cells * u**2 / (1 + alpha)
    # Cox and Reid's adjustment: the derivative of -½ log det of the genes' information.
    gene_adjustment = 0.5 * u * leverage.genes
    cell_adjustment = gene_adjustment.sum() * leverage.cells / max(leverage.cells.sum(), 1e-30)
    gene_observed, cell_observed = by_gene.sum(0), by_cell.sum(0)
    by_gene, by_cell = by_gene + np.outer([1, 0], gene_adjustment), by_cell + np.outer([1, 0], cell_adjustment)
    genes = _curvature(p.s, by_gene, u, 0.7 * fisher)
    cells = _curvature(p.t, by_cell, np.average(u, weights=fisher + 1e-30), 0.3 * fisher.sum() / n_cells)
    # The observed curvature is too noisy to step by where it is small, but stepping past it would not converge.
    steady = np.maximum(genes, gene_observed)
    cells = np.maximum(cells, cell_observed) + 1

    score, gradient = by_gene[0], by_gene[0] - p.s
    free = (p.s > _FLOOR) | (gradient > 0)
    pull = _OMEGA_PRECISION * (p.omega[0] - _OMEGA_MEAN)
    curvature = max((genes / (steady + 1)).sum(), (gene_observed / (steady + 1)).sum()) + steady[~free].sum()
    d_omega = (np.where(free, score - steady * gradient / (steady + 1), score).sum() - pull) / (
        curvature + _OMEGA_PRECISION
    )
    d_omega = float(np.clip(d_omega, -1.5, 1.5))
    gene_strides = _limited((gradient + d_omega) / (steady + 1), p.strides[:, :n_genes], p.s - d_omega)

    # The genes' step takes care of the score that all cells share.
    gradient = by_cell[0] - p.t
    free = (p.t > _FLOOR) | (gradient > 0)
    cell_strides = _limited(gradient / cells - gradient[free].sum() / cells[free].sum(), p.strides[:, n_genes:], p.t)
    ds, dt = gene_strides[0] - d_omega, cell_strides[0]

    def apply(f: float) -> Parameters:
        s, t = p.s + f * ds, p.t + f * dt
        omega = p.omega + f * d_omega + t.mean()
        return replace(p, s=s, t=t - t.mean(), omega=omega, strides=np.hstack([gene_strides, cell_strides]))

    return Move(
        apply,
        p.s @ ds + p.t @ dt + pull * d_omega - gene_adjustment @ gene_strides[0] - cell_adjustment @ dt,
        ds @ ds + dt @ dt + _OMEGA_PRECISION * d_omega**2,
        (genes @ gene_strides[0] ** 2 + cells @ dt**2) / 2,
    )


def _curvature(value: np.ndarray, sums: np.ndarray, u: np.ndarray | float, least: np.ndarray | float) -> np.ndarray:
    """The information to divide each score by."""
    score, information = sums
    # What was summed is Fisher's information less 2 (1 - u) times the score. Adding that back removes its noise, and
    # keeps its response to outliers.
    information = np.maximum(information + 2 * (1 - u) * score, least)
    # The variance is linear in α, so the step is taken on that scale: log(1 + score / information).
    ratio = np.maximum((score - value) / (information + 1), -0.8) + 1e-12
    return np.maximum(information * ratio / np.log1p(ratio), np.abs(score - value) / 2 - 1)


def _limited(change: np.ndarray, strides: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The new strides. A value that overshoots back and forth, as with one outlier, has its steps cut short."""
    last, limit = strides
    overshot = (change * last < 0) & (np.abs(last) > 0.1)
    limit = np.where(overshot, np.abs(last) / 2, np.minimum(1.5 * limit, _LONGEST_STEP))
    return np.array([np.clip(change, np.maximum(-limit, np.minimum(_FLOOR - value, 0)), limit), limit])
