"""The step for the gene side of the effects: s and Q for the genes, and m and A for the states."""

from typing import NamedTuple

import numpy as np

from ..._kernels.mixtures import LARGEST
from . import priors, specific
from .evidence import Evidence
from .groups import Curvature, Groups
from .states import States
from .unknowns import Effects, canonical

#: The largest change that one factor makes to a log mean is normal with this deviation, on top of its heavy-tailed
#: prior. The tail alone would let a gene with two counts lead a program.
_LARGEST_EFFECT = 3.0
#: The degrees of freedom of Student's t for a group's chance state.
_CHANCE_DF = 8.0


class Left(NamedTuple):
    """What the step leaves for the loadings to fit, beside the genes' scores in `Evidence.scratch`."""

    weights: np.ndarray  #: G × I: h', the weights that s leaves
    gene_weights: np.ndarray  #: I: their sum per cell
    state_scores: np.ndarray  #: G × K
    states: Curvature
    spread: np.ndarray  #: N × N: the posterior covariance of Q and A, summed with one cell's weights
    sizes: np.ndarray  #: N: each factor's χ²
    degrees: np.ndarray  #: I: the degrees of freedom that each gene's effects take
    gain: float  #: half the χ² of the change in s


class _Regression:
    """Of some genes, or of the states, on the loadings, averaged over the loadings' posterior. Changes `scores`."""

    def __init__(self, e: Effects, scores: np.ndarray, curvature: Curvature) -> None:
        self._R, self._spread = e.R.astype(np.float32), e.R_spread.astype(np.float32)
        self._scores, self._curvature = scores, curvature
        self.total = curvature.weights.sum(0)
        self._doubt = self._spread.diagonal()[:, None] * self.total
        self.information = curvature.along(self._R) + self._doubt

    def natural(self, values: np.ndarray) -> np.ndarray:
        """b: the gradient at zero, if the information were its diagonal."""
        return self._R.T @ self._scores - self._spread @ values * self.total + self.information * values

    def move(self, values: np.ndarray, natural: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the best multiple of each column's diagonal Newton step, in place.

        Returns the gradient and the curvature of the penalty there, with the loadings' uncertainty as part of it.
        """
        gradient = natural - (self.information + precision) * values
        direction = gradient / (self.information + precision)
        change = self._R @ direction.astype(np.float32, copy=False)
        response = self._curvature @ change
        bend = np.einsum("li,li->i", change, response) + np.einsum(
            "ni,ni->i", direction, self._pull(direction, precision)
        )
        longest = 2 * LARGEST / np.maximum(2 * np.abs(self._R).max(0) @ np.abs(direction), LARGEST)
        length = np.minimum(np.einsum("ni,ni->i", direction, gradient) / (np.abs(bend) + 1e-30), longest)
        response *= length
        self._scores -= response
        values += direction * length
        return self._pull(values, precision), precision + self._doubt

    def _pull(self, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return precision * values + self._spread @ values * self.total


def step(
    e: Effects,
    evidence: Evidence,
    chance: States,
    groups: Groups,
    targets: np.ndarray,
    out: np.ndarray,
    *,
    gentle: bool,
) -> Left:
    """`out` is G × I, and gets the weights that are left."""
    n = groups.sizes.sum()
    e.transform(*canonical(e.Q_prior, e.R.T @ (groups.shared @ e.R) + n * e.R_spread))
    coefficients, s_prior = (
        np.hstack([e.R, e.t], dtype=np.float32),
        specific.prior(e.s, targets, evidence.doubt, gentle=gentle),
    )
    bound = (coefficients[:, : len(e.Q)] ** 2).max(0)[:, None] / np.float32(_LARGEST_EFFECT**2)
    pull, precision = np.empty_like(e.Q), np.empty_like(e.Q)
    totals, degrees = np.empty((2, e.Q.shape[1]), np.float32)

    def genes_step(genes: slice) -> tuple:
        Q, curvature = e.Q[:, genes], Curvature(groups, evidence.weights[:, genes].copy())
        model = coefficients @ np.vstack([Q, e.basis[:, genes]])
        model += e.s.values[:, genes]
        scores = evidence.natural[:, genes] - curvature @ model
        curvature, seen, gain = specific.update(e.s, genes, scores, curvature, s_prior)
        regression = _Regression(e, scores, curvature)
        natural, information, total = regression.natural(Q), regression.information, regression.total
        found = priors.posterior(natural, information + bound, priors.GENE_GRID, e.Q_shares)
        pull[:, genes], precision[:, genes] = regression.move(Q, natural, found.precision + bound)
        evidence.scratch[:, genes], out[:, genes] = scores, curvature.weights
        totals[genes], degrees[genes] = total, seen.by_column[2] + found.determined.sum(0)
        sums = found.standard @ found.standard.T, found.determined.sum(1), found.taken, found.variance @ total
        return seen, *sums, np.einsum("ni,ni,ni->n", Q, Q, information), gain

    seen, *parts = zip(*groups.by_tile(genes_step, e.Q.shape[1]), strict=True)
    products, determined, taken, variance, sizes, gain = (np.sum(part, 0, float) for part in parts)
    e.Q_prior = priors.covariance_update(products, determined)
    e.Q_shares = priors.shares_update(taken, priors.GENE_SHARES)
    specific.learn(e.s, list(seen), groups, float(totals.sum()) / len(out), gentle=gentle)

    # The states are K more genes, whose data are the groups' mean states t.
    states = Curvature(groups, chance.precision.astype(np.float32, "C"))
    scores = states @ (e.t[:, e.n_depths :] - e.R @ e.A - e.m.values).astype(np.float32)
    if e.A.shape[1]:
        activity = ((e.R @ ((e.Q * totals) @ e.Q.T / n + e.A @ e.A.T)) * e.R).sum(1)
        states = specific.update_moves(e.m, scores, states, chance, activity, e.states**2 @ totals / n, gentle=gentle)
        if not gentle:
            states, scores = _heavy_tailed(states, scores)
    regression = _Regression(e, scores, states)
    natural = regression.natural(e.A)
    A_precision, A_variance = priors.on_states(natural, regression.information)
    _exchange(e, pull, precision, *regression.move(e.A, natural, A_precision))
    sizes += (e.A**2 * regression.information).sum(1)
    spread = np.diag(variance + A_variance @ regression.total) / n
    return Left(out, totals / n, scores, states, spread, sizes, degrees, float(gain))


def _heavy_tailed(states: Curvature, scores: np.ndarray) -> tuple[Curvature, np.ndarray]:
    """Student's weights: a group that is far off on a state, by more than its effects explain, has less say there."""
    trust = (_CHANCE_DF + 1) / (_CHANCE_DF + scores**2 / (states.diagonal + np.float32(1e-20)))
    states = Curvature(states.groups, states.weights * trust)
    return states, states.profiled(scores * trust)


def _exchange(e: Effects, pull: np.ndarray, precision: np.ndarray, A_pull: np.ndarray, A_precision: np.ndarray) -> None:
    """Move from Q to A and t whatever lies along X and the states, as far as that lowers the penalty."""
    if not len(e.Q):
        return
    padding = ((0, 0), (e.n_depths, 0))
    gradient, own = pull @ e.basis.T - np.pad(A_pull, padding), np.pad(A_precision, padding)
    scale = precision.mean(1)
    gram = (e.basis * (precision / scale[:, None]).mean(0)) @ e.basis.T
    systems = scale[:, None, None] * (gram * (1 + 1e-5 * np.eye(len(gram)))) + own[:, None] * np.eye(len(gram))
    shift = np.linalg.solve(systems, gradient[:, :, None])[:, :, 0]
    moved = shift.astype(np.float32) @ e.basis
    bend = np.einsum("ni,ni,ni->n", moved, moved, precision) + (own * shift**2).sum(1)
    length = ((shift * gradient).sum(1) / (bend + 1e-30))[:, None]
    e.Q -= length.astype(np.float32) * moved
    e.A += (length * shift)[:, e.n_depths :]
    e.t += e.R @ (length * shift)
