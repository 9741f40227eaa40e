"""Rounds of a gene step and a cell step, each guarded so that its objective cannot get worse."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ..._counts import CountSource
from ..parts.likelihood import Likelihood, Value
from ..parts.parameters import TRACE_COLUMNS, Move, Parameters, Solution, distance, small_change
from ..parts.specific import SpecificEffects
from ..parts.terms import Terms
from ..steps.gene_step import gene_step
from ..steps.penalties import Penalty
from .cell_step import cell_step, cell_sweep

T = TypeVar("T")

_FRACTIONS = (1, 0.4, 0.1, 0.01)
_OVER_RELAXATION = 1.6
#: The default `tol`.
_TOL = 1e-6
#: A fit that has not met it after this many rounds is crawling along a valley, as it does below the true rank. It may
#: then stop at a `small_change`.
_PATIENCE = 50


@dataclass
class State:
    """Everything that the next round starts from."""

    parameters: Parameters
    weights: np.ndarray  #: J: Σ_i W_ij in the last cell sweep
    previous: Parameters  #: as they were after the last gene step
    trace: np.ndarray  #: rounds × TRACE_COLUMNS
    multipliers: np.ndarray  #: (L₀ + L) × M: those of ZᵀV = 0 at `previous`
    relaxation: float = 1.0  #: how far past the Newton step to go


class Solver:
    def __init__(self, counts: CountSource, terms: Terms, penalty: Penalty) -> None:
        self._counts, self._terms, self._penalty = counts, terms, penalty

    def cold(self, p: Parameters, probes: np.ndarray) -> State:
        return State(p, np.sqrt(self._terms.size), p, np.zeros((0, len(TRACE_COLUMNS))), self._no_multipliers(p))

    def warm(self, previous: State, p: Parameters) -> State:
        return State(p, previous.weights, p, previous.trace[:0], self._no_multipliers(p))

    def _no_multipliers(self, p: Parameters) -> np.ndarray:
        return np.zeros((self._terms.joint.Z.shape[1], p.V.shape[1]))

    def solve(
        self, state: State, *, max_iter: int, tol: float | None, after_round: Callable[[State], None]
    ) -> Solution:
        """Iterate until a round's change is less than `tol` times the size of the log-likelihood.

        The change is what the round's steps expect to gain, which float32 does not blur near the optimum as it does
        the observed gain. Under the adaptive penalty the two steps can go on undoing a little of each other, so it is
        the net change of η instead, in the same units, where that is smaller. `state` is kept up to date.
        """
        clock = time.perf_counter()
        likelihood, terms, penalty = Likelihood(self._counts, self._terms), self._terms, self._penalty
        value, sums = likelihood.by_gene(state.parameters)
        while True:
            trace, relaxation, gene_weights = state.trace, float(state.relaxation), sums.weight
            genes = gene_step(
                state.parameters,
                sums,
                state.weights,
                terms,
                penalty,
                likelihood.n_jobs,
                first=not len(trace),
                relaxation=relaxation,
            )
            del sums
            guess = _carried(state, penalty)
            sweep = partial(
                cell_sweep, likelihood=likelihood, terms=terms, penalty=penalty, weights=state.weights, guess=guess
            )
            p, value, reduced = _guarded(genes.move, value, sweep)
            cells, more = cell_step(p, reduced, terms, penalty, genes, relaxation)
            moved = gain = genes.move.gain + cells.gain
            if len(trace):
                moved = distance(state.previous, p, terms, gene_weights, reduced.weight) / relaxation**2
            change = (min(gain, moved) + genes.dispersion_gain) / max(abs(value.log_likelihood), 1)
            if not np.isfinite(change):
                raise FloatingPointError(
                    "the fit overflowed; check for extreme covariates or offsets, or raise the penalty"
                )
            row = [value.log_likelihood, change]
            limit = _default_tol(p, value, len(trace)) if tol is None else tol
            if change < limit or len(trace) + 1 >= max_iter:
                state.parameters, state.trace = p, np.vstack([trace, [*row, time.perf_counter() - clock]])
                none = SpecificEffects.none(terms.n_genes, len(p.R))
                return Solution(p, none, np.zeros((terms.n_genes, 0)), state.trace, bool(change < limit), limit)
            # Overshooting pays where progress is slow and the two steps pull the same way.
            slow = relaxation > 1 or (len(trace) > 2 and change > 0.5 * trace[-1, 1])
            state.relaxation = _OVER_RELAXATION if slow and moved > gain / 2 > genes.dispersion_gain else 1.0
            state.weights, state.multipliers = reduced.weight, guess + more
            del reduced
            state.previous, (state.parameters, value, sums) = p, _guarded(cells, value, likelihood.by_gene)
            state.trace = np.vstack([trace, [*row, time.perf_counter() - clock]])
            after_round(state)
            clock = time.perf_counter()


def _default_tol(p: Parameters, value: Value, n_rounds: int) -> float:
    if n_rounds < _PATIENCE:
        return _TOL
    n_unknowns = sum(part.size for part in (p.genes, p.depth, p.R, p.V, p.s, p.t))
    return max(_TOL, small_change(n_unknowns, value.log_likelihood))


def _carried(state: State, penalty: Penalty) -> np.ndarray:
    """The last multipliers. They balance the scores of V, so they turn with the genes' side of the latent factors."""
    if penalty.variational:
        # The depths have no prior here. Only their short steps keep a few cells from running off with the constraint.
        return np.zeros_like(state.multipliers)
    before, now = (p.factors[p.n_rank :].T for p in (state.previous, state.parameters))
    return state.multipliers @ np.linalg.lstsq(before, now, rcond=None)[0]


def _guarded(move: Move, before: Value, sweep: Callable[[Parameters], tuple[Value, T]]) -> tuple[Parameters, Value, T]:
    """Take as much of a step as helps. The sweep that checks it also supplies the sums for the next one."""
    for f in (*_FRACTIONS, 0):
        p = move.apply(f)
        value, sums = sweep(p)
        gain = value.log_likelihood - before.log_likelihood - f * move.slope - f * f * move.curvature / 2
        if gain >= -before.rounding:
            break
    return p, value, sums
