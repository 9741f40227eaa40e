"""New factors, from the leading singular vectors of what the effects do not yet explain."""

import numpy as np
from scipy.linalg import block_diag

from .evidence import Evidence
from .groups import Curvature, Groups
from .states import States
from .unknowns import Effects

#: Standard scores are clipped here, so that a single gene cannot seed a factor.
_CLIP = 4.0
#: A group that is this many standard errors along a state seeds a factor too.
_CLEAR = 4.0
_OVERSAMPLING, _ITERATIONS, _EXACT_BELOW = 10, 8, 700


def directions(e: Effects, evidence: Evidence, states: States, groups: Groups, n: int) -> np.ndarray:
    """G × n loadings of unit mean square, the most promising first. Overwrites `evidence.scratch`."""
    coefficients, K = np.hstack([e.R, e.t], dtype=np.float32), e.n_depths
    most = (_CLIP * e.s.typical[:, None]).astype(np.float32)
    G, I = evidence.natural.shape

    def standardise(genes: slice) -> tuple[float, float]:
        curvature = Curvature(groups, evidence.weights[:, genes].copy())
        scores = evidence.natural[:, genes] - curvature @ (coefficients @ np.vstack([e.Q[:, genes], e.basis[:, genes]]))
        scores /= np.sqrt(curvature.weights)
        # A rare gene's score is mostly noise, whatever the programs do.
        weight = curvature.weights.mean(0)
        weight /= weight + 3
        evidence.scratch[:, genes] = np.clip(scores, -most, most) * np.sqrt(weight)
        return float(weight.sum()), float(weight @ weight)

    total, squares = np.sum(groups.by_tile(standardise, I), 0)
    values, vectors = _leading(evidence.scratch, n)
    n_clear = int((values > 1.1 * squares / total * (total / np.sqrt(squares) + np.sqrt(G)) ** 2).sum())

    chance = Curvature(groups, states.precision) @ (e.t[:, K:] - e.R @ e.A) / np.sqrt(states.precision)
    chance /= np.sqrt(states.tail(chance**2, groups))
    moved, sizes, _ = np.linalg.svd(chance * (np.abs(chance) > _CLEAR - 1), full_matrices=False)
    moved = moved[:, np.abs(moved * sizes).max(0, initial=0) > _CLEAR]
    root = np.sqrt(groups.sizes)[:, None]
    found = np.hstack([vectors[:, :n_clear], moved, vectors[:, n_clear:]])
    present = np.hstack([root * groups.centred(e.R), root * groups.strata.indicators])
    R = _new_columns(np.linalg.qr(present)[0], found, n) / root
    return R / np.sqrt((R**2).mean(0))


def add(e: Effects, R: np.ndarray, evidence: Evidence, groups: Groups) -> None:
    """Give `e` further factors with the loadings `R`, and no program yet."""
    n = R.shape[1]
    information = Curvature(groups, evidence.weights.mean(1, keepdims=True)).along(R)[:, 0]
    e.R = np.hstack([e.R, R])
    e.Q, e.A = (np.pad(values, ((0, n), (0, 0))) for values in (e.Q, e.A))
    e.R_prior, e.R_spread = block_diag(e.R_prior, np.eye(n)), block_diag(e.R_spread, np.zeros((n, n)))
    e.Q_prior = block_diag(e.Q_prior, np.diag(e.s.typical.max() ** 2 / (information + 1e-6) + 1e-4))


def _leading(scores: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n largest squared singular values, and their left vectors."""
    if len(scores) < _EXACT_BELOW:
        values, vectors = np.linalg.eigh((scores @ scores.T).astype(float))
        return values[::-1][:n], vectors[:, ::-1][:, :n]
    # The strongest groups start the iteration, which so needs no random numbers.
    right = scores[np.argsort(-np.einsum("li,li->l", scores, scores))[: n + _OVERSAMPLING]]
    for _ in range(_ITERATIONS):
        left = np.linalg.qr(scores @ right.T)[0]
        right = left.T @ scores
    values, vectors = np.linalg.eigh((right @ right.T).astype(float))
    return values[::-1][:n], left @ vectors[:, ::-1][:, :n]


def _new_columns(basis: np.ndarray, candidates: np.ndarray, n: int) -> np.ndarray:
    """Up to n orthonormal columns: what each candidate in turn adds to `basis`, if that is a fair part of it."""
    first = basis.shape[1]
    for candidate in candidates.T:
        new = candidate - basis @ (basis.T @ candidate)
        if basis.shape[1] < first + n and new @ new > 0.2:
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
    return basis[:, first:]
