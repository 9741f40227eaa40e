"""The rounds of a screen's fit under the adaptive penalty. docs/solver.md derives each step."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._counts import CountSource
from ..parts.likelihood import GeneSums, Likelihood
from ..parts.parameters import SMALL_STRIDE, TRACE_COLUMNS, Parameters, Solution, distance, small_change
from ..parts.relatives import Relatives
from ..parts.terms import Terms
from ..steps.gene_step import gene_step
from ..steps.penalties import Adaptive
from . import evidence, states
from .families import Families
from .finish import finish
from .groups import Groups
from .latent_step import latent_step, supported
from .scatter import Scatter
from .states import States
from .step import Step
from .unknowns import Effects

#: Missing factors are looked for until this round, and in the first round of a fit that goes on from another.
_SEEDED_ROUNDS = 3
#: The states are learnt until this round. Weak ones would otherwise come and go for ever.
_LEARNING_ROUNDS = 6
#: Until this round, effects that moved by this many standard errors are too far off for s to be trusted.
_UNSETTLED_ROUNDS, _LONG_STRIDE = 8, 3.0
#: Added to the effects' degrees of freedom, so that a screen without effects can settle too.
_LEAST_DEGREES = 100


@dataclass
class Cells:
    """What the last cell sweep found."""

    lead: np.ndarray  #: J × M: how far V was put ahead of its Newton step
    weights: np.ndarray  #: J: Σ_i W_ij
    scores: np.ndarray  #: J × n: the residuals' scores on the probes, within groups
    scatter: Scatter
    stride: float  #: of the step, in standard errors; infinite if the last round took none


@dataclass
class State:
    """Everything that the next round starts from."""

    parameters: Parameters  #: without programs
    cells: Cells
    table: np.ndarray  #: G × I: T, the groups' effects as the next sweep takes them
    effects: Effects
    states: States
    scatter: Scatter  #: what the next cell sweep measures along the programs
    trace: np.ndarray  #: rounds × TRACE_COLUMNS
    stride: float = np.inf  #: how far the last round moved the effects, in standard errors
    age: int = 0  #: the rounds so far with these latent factors, in this fit or in one that it went on from


class _Round(NamedTuple):
    log_likelihood: float
    gain: float  #: what the steps expect to add to it
    n_unknowns: float  #: with the effects counted by their degrees of freedom
    step: Step


class Solver:
    """`targets` has each covariate's own gene, or -1. With `prune`, latent factors without support are dropped."""

    def __init__(
        self, counts: CountSource, terms: Terms, n_rank: int, targets: np.ndarray, relatives: Relatives, *, prune: bool
    ) -> None:
        self._counts, self._terms, self._n_rank, self._targets, self._prune = counts, terms, n_rank, targets, prune
        self._groups = Groups(terms, relatives, counts.n_jobs)
        self._families = Families(relatives, self._groups)

    def cold(self, p: Parameters, probes: np.ndarray) -> State:
        """The programs of `p` only set where the first sweep is taken."""
        terms = self._terms
        table = np.zeros((len(self._groups.sizes), terms.n_genes), np.float32)
        np.matmul(p.R.astype(np.float32), p.programs.astype(np.float32), out=table[: len(p.R)])
        p = p.keep(np.arange(p.n_rank + p.V.shape[1]) >= p.n_rank)
        effects = Effects.none(len(table), terms.X)
        scatter = Scatter.of(effects, np.ones(terms.n_genes), np.ones(terms.n_genes))
        cells = Cells(0 * p.V, terms.size, np.zeros((terms.n_cells, 0), np.float32), scatter, np.inf)
        G, I = table.shape
        unknown = States(np.zeros((0, I)), np.zeros((G, 0)), np.ones(I), np.ones(G), probes)
        return State(p, cells, table, effects, unknown, scatter, np.zeros((0, len(TRACE_COLUMNS))))

    def warm(self, previous: State, p: Parameters) -> State:
        """Go on from another fit, with the latent factors of `p` and no more than `n_rank` programs."""
        effects, table = copy.deepcopy(previous.effects), previous.table.copy()
        effects.keep(np.arange(len(effects.Q)) < self._n_rank)
        # A new latent factor has no genes yet, so such a fit must begin with them, as a cold one does.
        age = previous.age if p.V.shape == previous.cells.lead.shape else 0
        cells = replace(previous.cells, lead=0 * p.V)
        return replace(
            previous, age=age, parameters=p, cells=cells, table=table, effects=effects, trace=previous.trace[:0]
        )

    def solve(
        self, state: State, *, max_iter: int, tol: float | None, after_round: Callable[[State], None]
    ) -> Solution:
        """`state` is kept up to date. Without `tol`, the effects and the unknowns as a whole must both move little."""
        likelihood = Likelihood(self._counts, self._terms)
        while True:
            clock, before = time.perf_counter(), state.parameters.V
            done = self._round(state, likelihood, tol)
            change = done.gain / max(abs(done.log_likelihood), 1)
            limit = small_change(done.n_unknowns, done.log_likelihood) if tol is None else tol
            if not np.isfinite(change):
                raise FloatingPointError("the fit overflowed; check for extreme counts, covariates or offsets")
            state.trace = np.vstack([state.trace, [done.log_likelihood, change, time.perf_counter() - clock]])
            settled = state.age > 2 and not (self._prune and _fading(before, state.parameters.V))
            converged = change < limit and settled and (tol is not None or state.stride < SMALL_STRIDE)
            if converged or len(state.trace) >= max_iter:
                effects, predictions = done.step.shared_out()
                del done
                p, specific = finish(state.parameters, effects, state.table, self._n_rank, self._groups, self._terms)
                return Solution(p, specific, effects.states.T, state.trace, bool(converged), limit, predictions)
            del done  # its evidence is as large as the next sweep's
            after_round(state)

    def _round(self, state: State, likelihood: Likelihood, tol: float | None) -> _Round:
        terms, before, cell_gain = self._terms, state.parameters, 0.0
        # The start knows the cells better than the genes. Later, cells that have settled sit out every other round.
        moving = state.age > 0 and (tol is not None or self._prune or state.cells.stride > SMALL_STRIDE)
        if moving:
            cell_gain = self._move_cells(state, likelihood)
        else:
            state.cells.stride = np.inf
        p, weights = state.parameters, state.cells.weights
        learning = not state.age or self._prune or (moving and state.age < _LEARNING_ROUNDS)
        value, sums = likelihood.by_gene(p, self._groups.table(state.table), state.cells.scores if learning else None)
        effects, degrees = self._move_effects(state, sums, abs(value.log_likelihood), tol, learning=learning)
        adjust, effects_gain = effects.move_table(state.table, p.V.shape[1], _length(state.trace[:, 1]))

        genes = gene_step(p, sums, weights, terms, Adaptive(), likelihood.n_jobs, first=not state.age, taken=degrees)
        p, gain = genes.move.apply(1), cell_gain + genes.move.gain
        if state.age and p.V.shape == before.V.shape:
            # The two sides' priors can go on undoing a little of each other, which is no change.
            gain = min(gain, distance(before, p, terms, sums.weight, weights))
        p.genes[: p.n_dense] -= adjust[terms.dense_columns]
        state.parameters, state.age = replace(p, batches=p.batches - adjust[terms.batch_columns]), state.age + 1
        n_effects = float(degrees.sum()) + _LEAST_DEGREES
        state.stride = np.sqrt(2 * effects_gain / n_effects)
        n_others = p.genes.size + p.depth.size + p.V.size + p.s.size + p.t.size
        return _Round(value.log_likelihood, gain + genes.dispersion_gain + effects_gain, n_others + n_effects, effects)

    def _move_cells(self, state: State, likelihood: Likelihood) -> float:
        terms, groups, lead = self._terms, self._groups, state.cells.lead
        table, probes = groups.table(state.table), np.hstack([state.states.probes, state.scatter.probes])
        p, lead, weights, probed, gain = latent_step(
            state.parameters, lead, table, probes, likelihood, terms, hasten=state.age > 1
        )
        if self._prune:
            kept = supported(p, self._counts.margins)
            p, lead = p.keep(kept), lead[:, kept]
        stride = np.sqrt(2 * gain / (p.depth.size + p.V.size)) if state.age > 2 else np.inf
        on_probes, on_programs = np.hsplit(probed, [state.states.probes.shape[1]])
        scatter = state.scatter.measured(on_programs, groups, terms.n_cells - terms.joint.rank)
        state.parameters, state.cells = (
            p,
            Cells(lead, weights, states.within_groups(on_probes, groups), scatter, stride),
        )
        return gain

    def _move_effects(
        self, state: State, sums: GeneSums, size: float, tol: float | None, *, learning: bool
    ) -> tuple[Step, np.ndarray]:
        """Returns the step that was taken, and each gene's degrees of freedom."""
        terms, groups, p, number = self._terms, self._groups, state.parameters, len(state.trace)
        pooled = evidence.overdispersion(sums, groups, terms)
        if learning:
            found = states.learn(p, sums, state.cells.scores, pooled, groups, terms)
        else:
            found = replace(state.states, genes=np.vstack([p.factors, state.states.genes[len(p.factors) :]]))
        gathered = evidence.gather(sums, state.table, pooled, found, groups, terms)
        effects = Step(state.effects, gathered, found, state.cells.scatter, groups, self._families, self._targets)
        if not state.age:
            # The programs wait until the states are known. Meanwhile the large effects enter the mean.
            degrees = effects.one_pass(gentle=True)[0]
        else:
            effects.refine_states(terms.n_cells - terms.joint.rank)
            missing = self._n_rank - len(state.effects.Q) if state.age < _SEEDED_ROUNDS or not number else 0
            if missing or (state.stride > _LONG_STRIDE and number < _UNSETTLED_ROUNDS):
                effects.put_programs_first(missing)
            # There is no use in settling much further than the next sweep will move the evidence.
            least = 3e-4 * state.trace[-1, 1] * size if number else 0
            degrees = effects.settle(least, np.inf if tol is None else tol * size / 30)
            state.states = found
            state.scatter = Scatter.of(state.effects, effects.gene_weights, np.maximum(pooled, 1) * found.private)
        return effects, degrees


def _length(changes: np.ndarray) -> float:
    """Of the table's step. If the changes have stopped falling, steps are too long and swing to and fro."""
    return 0.5 if (changes[_LEARNING_ROUNDS:] > changes[_LEARNING_ROUNDS - 2 : -2]).any() else 1.0


def _fading(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a latent factor has just been dropped, or is losing its support."""
    return before.shape != after.shape or bool(
        (np.sort((after**2).mean(0)) < 0.99 * np.sort((before**2).mean(0))).any()
    )
