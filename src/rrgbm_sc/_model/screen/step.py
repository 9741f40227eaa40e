"""Fitting the effects to one sweep's evidence, and moving the table that the next sweep looks them up in."""

from dataclasses import replace

import numpy as np

from ..parts.relatives import Predictions
from . import loadings, programs, seeds
from .borrowing import borrow
from .evidence import Evidence
from .families import Families
from .groups import Curvature, Groups
from .scatter import Scatter
from .states import States
from .unknowns import Effects

_MAX_PASSES = 25
#: The effects have settled when a pass moves them by this many standard errors, in root mean square.
_SETTLED = 0.04
#: They also have when a pass gains only this share of what the first did, since the next sweep will move them further.
_LAST_SHARE = 0.03
#: A factor whose χ² has fallen below this is on its way to zero, and is dropped.
_LEAST_SIZE = 0.5
#: The error of U has a χ² of I over the residual degrees of freedom, and about √(I / G) could pass for a program. U is
#: refined unless its error is this many times smaller, and only in the states that are so many times larger than it.
_HARMLESS, _CLEAR = 4.0, 5.0
#: In standard errors: a group has no more say in U than this, since it may really have moved.
_MOST_CHANCE = 3.0


class Step:
    """Changes `effects` in place. `targets` has each covariate's own gene, or -1."""

    def __init__(
        self,
        effects: Effects,
        evidence: Evidence,
        states: States,
        scatter: Scatter,
        groups: Groups,
        families: Families,
        targets: np.ndarray,
    ) -> None:
        self._effects, self._evidence, self._states, self._groups = effects, evidence, states, groups
        self._targets, self._weights = targets, np.empty(evidence.weights.shape, np.float32)
        #: I: each gene's weight in a typical cell
        self.gene_weights = evidence.weights.sum(0) / groups.sizes.sum()
        self._scatter, self._families = scatter, families
        effects.change_states(states.genes, self.gene_weights)

    def one_pass(self, *, gentle: bool) -> tuple[np.ndarray, float]:
        """A step for each side. Returns the genes' degrees of freedom, and half the χ² of the change in the effects."""
        e, evidence, groups = self._effects, self._evidence, self._groups
        R, before, m = e.R, e.programs, e.m.values.copy()
        left = programs.step(e, evidence, self._states, groups, self._targets, self._weights, gentle=gentle)
        if not (live := left.sizes > _LEAST_SIZE).all():
            e.keep(live)
            left = left._replace(spread=left.spread[np.ix_(live, live)])
        loadings.step(e, evidence, left, self._scatter, groups, self._families)
        cells = np.hstack([e.R, -R, e.m.values - m])
        genes = np.vstack([e.programs, before, e.states]) * np.sqrt(left.gene_weights, dtype=float)
        return left.degrees, left.gain + float(np.vdot(cells.T @ (groups.shared @ cells), genes @ genes.T)) / 2

    def refine_states(self, n_free: int) -> None:
        """Let the groups' chance states correct U and their own variance, whose errors would pass for programs."""
        e, groups, evidence = self._effects, self._groups, self._evidence
        U, (G, I) = e.states.copy(), evidence.natural.shape
        clear = U**2 @ self.gene_weights * n_free > _CLEAR * I
        if n_free > _HARMLESS * np.sqrt(G * I) or not clear.any():
            return
        self.one_pass(gentle=True)
        self._states = self._states.widened(e.t[:, e.n_depths :], n_free)
        most = _MOST_CHANCE / np.sqrt(self._states.precision)
        chance = np.clip(e.t[:, e.n_depths :] - e.R @ e.A - e.m.values, -most, most)[:, clear].astype(np.float32)
        solved = np.linalg.solve(chance.T @ (groups.shared @ chance) + n_free * np.eye(clear.sum()), chance.T)
        coefficients, features = np.hstack([e.R, e.t], dtype=np.float32), np.vstack([e.Q, e.basis])
        prior = 1 / (n_free * (U[clear] ** 2).mean(1, keepdims=True))

        def correct(genes: slice) -> None:
            model = coefficients @ features[:, genes] + e.s.values[:, genes]
            scores = evidence.natural[:, genes] - Curvature(groups, evidence.weights[:, genes].copy()) @ model
            U[clear, genes] += solved @ scores / (self.gene_weights[genes] + prior)

        groups.by_tile(correct, I)
        e.change_states(U, self.gene_weights)

    def put_programs_first(self, n_new: int) -> None:
        """Fit the programs, with `n_new` more, while s is held back. It would take what they miss, and keep it."""
        e = self._effects
        self.one_pass(gentle=True)
        if n_new:
            R = seeds.directions(e, self._evidence, self._states, self._groups, n_new)
            seeds.add(e, R, self._evidence, self._groups)
        e.s, e.m = e.s.forget(), e.m.forget()
        for _ in range(4 if n_new else 2):
            self.one_pass(gentle=True)

    def settle(self, least: float, most: float) -> np.ndarray:
        """Take passes until one gains little, a bound that is kept in [least, most]. Returns the degrees of freedom."""
        first = 0.0
        for _ in range(_MAX_PASSES):
            degrees, gain = self.one_pass(gentle=False)
            first = first or gain
            if gain < max(least, min(most, max(_LAST_SHARE * first, (degrees.sum() + 100) * _SETTLED**2 / 2))):
                break
        return degrees

    def shared_out(self) -> tuple[Effects, Predictions]:
        """The effects once related groups have borrowed from each other. No step can follow this one."""
        e, families, L = self._effects, self._families, self._groups.n_covariates
        shared = families.predictor(e.shapes)
        values, specific = (
            borrow(e, self._evidence, families, self._groups) if families.related.any() else (e.s.values, shared)
        )
        return replace(e, s=replace(e.s, values=values)), Predictions(shared[:L], specific[:L])

    def move_table(self, table: np.ndarray, n_latent: int, length: float) -> tuple[np.ndarray, float]:
        """Bring `table` toward the effects, in place. Returns what B₀ must make up for, and the effects' gain."""
        e, groups = self._effects, self._groups
        real, old_chance, old_latent = e.R @ e.A + e.m.values, e.chance, e.latent
        # A chance state enters the mean only along the latent factors. The others are correlations of the noise.
        e.chance, e.latent = (e.t[:, e.n_depths :] - real)[:, :n_latent].astype(np.float32), e.states[:n_latent]
        coefficients, features = np.hstack([e.R, real], dtype=np.float32), np.vstack([e.Q, e.states])
        levels = groups.levels.astype(np.float32)[:, None]
        adjust = np.empty((len(groups.regression), table.shape[1]), np.float32)

        def move(genes: slice) -> float:
            curvature = Curvature(groups, self._evidence.weights[:, genes].copy())
            old = old_chance @ old_latent[:, genes]
            change = coefficients @ features[:, genes] + e.s.values[:, genes] + old - table[:, genes]
            gain = np.vdot(change, curvature @ change) / 2
            change += e.chance @ e.latent[:, genes] - old
            change -= levels * groups.strata.means(change, curvature.weights)
            # Where a mean is too small by a factor c, Newton's step is c - 1 and the right one is log c.
            size = np.maximum(np.abs(change), 0.5)
            change *= length * (0.5 + np.log(size + 0.5)) / size
            table[:, genes] += change
            adjust[:, genes] = groups.regression @ groups.centred(change)
            return float(gain)

        return adjust, max(sum(groups.by_tile(move, table.shape[1])), 0)
