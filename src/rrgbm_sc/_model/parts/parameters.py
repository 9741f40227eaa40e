"""What the solver iterates on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .relatives import Predictions
from .specific import SpecificEffects
from .terms import Terms


@dataclass(frozen=True)
class Parameters:
    """η = depth Xᵀ + [dense Z₀ | ZR | V] genes + batches[batch] + offsets, with cells in rows.

    Between rounds the columns of R and of V are orthogonal and of unit mean square, so all scale is in `genes`. The
    paper's other constraints only change how η is written down, and are imposed once, at the end.
    """

    genes: np.ndarray  #: P × I, with P = D + N + M: dense B₀, then QΛ, then UΣ, transposed
    batches: np.ndarray  #: levels × I, float32: the rest of B₀
    depth: np.ndarray  #: J × K: A + ZCᵀ
    R: np.ndarray  #: L × N
    V: np.ndarray  #: J × M
    #: Log dispersions: per gene, per cell and overall. Empty for the Poisson.
    s: np.ndarray
    t: np.ndarray
    omega: np.ndarray
    #: 2 × (I + J): the last step of each of s and t, and the longest that its next may be.
    strides: np.ndarray
    #: Squared scales of the adaptive prior: P for `genes`, then one for `batches`.
    tau: np.ndarray
    #: Posterior covariance of a typical gene's, and of a typical cell's, N + M factor entries. Zero under a ridge.
    gene_spread: np.ndarray
    cell_spread: np.ndarray

    @property
    def n_rank(self) -> int:
        return self.R.shape[1]

    @property
    def n_dense(self) -> int:
        return len(self.genes) - self.R.shape[1] - self.V.shape[1]

    @property
    def factors(self) -> np.ndarray:
        """(N + M) × I: the rows of QΛ and UΣ."""
        return self.genes[self.n_dense :]

    @property
    def programs(self) -> np.ndarray:
        return self.factors[: self.n_rank]

    def scores(self, terms: Terms) -> np.ndarray:
        """J × (N + M): [ZR | V]."""
        return np.hstack([terms.Z @ self.R, self.V])

    def keep(self, factors: np.ndarray) -> "Parameters":
        """With only the N + M factors in a mask."""
        rows, pairs = np.r_[np.ones(self.n_dense, bool), factors], np.ix_(factors, factors)
        return replace(
            self,
            genes=self.genes[rows],
            R=self.R[:, factors[: self.n_rank]],
            V=self.V[:, factors[self.n_rank :]],
            tau=self.tau[np.r_[rows, True]],
            gene_spread=self.gene_spread[pairs],
            cell_spread=self.cell_spread[pairs],
        )

    def absorb(self, terms: Terms, R_adjust: np.ndarray) -> "Parameters":
        """Add Z₀ `R_adjust` (QΛ)ᵀ to η, by way of B₀."""
        genes = self.genes.copy()
        genes[: self.n_dense] += R_adjust[terms.dense_columns] @ self.programs
        batches = R_adjust[terms.batch_columns].astype(np.float32) @ self.programs.astype(np.float32)
        batches += self.batches
        return replace(self, genes=genes, batches=batches)


TRACE_COLUMNS = ("log_likelihood", "change", "seconds")
#: A round has changed little if it moves the unknowns by less than this many standard errors, in root mean square.
#: What is then left to go adds a few percent to their error variance.
SMALL_STRIDE = 0.2


def small_change(n_unknowns: float, log_likelihood: float) -> float:
    """The change, as the trace has it, of a round that takes a `SMALL_STRIDE`."""
    return SMALL_STRIDE**2 * n_unknowns / 2 / max(abs(log_likelihood), 1)


class Solution(NamedTuple):
    parameters: Parameters
    specific: SpecificEffects
    states: np.ndarray  #: I × K: the directions in which groups differ by chance
    trace: np.ndarray  #: rounds × TRACE_COLUMNS
    converged: bool
    tol: float  #: what the last round's change was compared with
    predictions: Predictions | None = None


class Move(NamedTuple):
    """A Newton step, of which the solver may take a fraction f.

    The penalty that the step was computed under grows by `f * slope + f**2 * curvature / 2`.
    """

    apply: Callable[[float], Parameters]
    slope: float
    curvature: float
    gain: float  #: the rise in the penalised log-likelihood that the quadratic model expects of the full step


def extreme_rows(features: np.ndarray) -> np.ndarray:
    """The few rows of `features` at which any linear function of them is likely to be largest."""
    if not features.shape[1]:
        return features[:1]
    leverage = np.einsum("ij,ij->i", features @ np.linalg.pinv(features.T @ features, hermitian=True), features)
    top = np.argpartition(-leverage, min(24, len(leverage) - 1))[:24]
    return features[np.unique(np.concatenate([top, features.argmax(0), features.argmin(0)]))]


def damping(size: np.ndarray, relaxation: float = 1.0) -> np.ndarray:
    """The factor that shortens a step whose largest change to a log mean is `size`.

    Where a Poisson mean is too small by a factor c, Newton's step is c - 1 and the right one is log c. Only short
    steps, for which the quadratic model holds, are lengthened by the full `relaxation`.
    """
    excess = np.maximum(size / 2, 1)
    return np.minimum(1 + np.log(excess) / 2, 2.5) / excess * (1 + (relaxation - 1) / (1 + size))


def distance(a: Parameters, b: Parameters, terms: Terms, gene_weights: np.ndarray, cell_weights: np.ndarray) -> float:
    """½ Σ W_ij (η_ij(a) - η_ij(b))², with W taken as the outer product of its margins."""
    cells = np.hstack([b.depth - a.depth, terms.dense, b.scores(terms), a.scores(terms)])
    genes = np.vstack([terms.X.T, (b.genes - a.genes)[: a.n_dense], b.factors, -a.factors])
    weighted_cells, weighted_genes = cells * (cell_weights / cell_weights.sum())[:, None], genes * gene_weights
    total = np.vdot(cells.T @ weighted_cells, genes @ weighted_genes.T)
    if len(a.batches):
        levels, difference = terms.levels, b.batches - a.batches
        total += 2 * np.vdot(levels @ weighted_cells, difference @ weighted_genes.T)
        total += (levels @ cell_weights) @ (difference * difference) @ gene_weights / cell_weights.sum()
    return max(float(total), 0) / 2
