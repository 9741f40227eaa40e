"""Effects that no program shares: on single genes, and along single cell states."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._kernels import mixtures
from ..._kernels.mixtures import Prior, Seen
from .groups import Curvature, Groups
from .states import States

#: The scale starts small, so that the programs have the first claim on what is spread over many genes.
_FIRST_SCALE = 1e-4
#: It stays where a typical group's narrow effects have this many degrees of freedom. Below, no group could show that
#: its own scale is larger.
_LEAST_DEGREES = 1.0
#: At first a group's moves along the states have this share of the χ² of its shared effects.
_FIRST_MOVE = 0.6
#: It takes more groups than this to show that the share is below a third of that.
_FEW_GROUPS = 40
#: A rare move along a state is about this many of a typical group's standard errors, or one deviation if that is more.
_WIDE_MOVE = 6.0
_HUBER = 3.0
_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal


@dataclass
class Specific:
    """G × n effects s, and their prior: a spike, narrow normals of variance `scale` a_l b_i, and a rare wide one."""

    values: np.ndarray
    scale: np.ndarray  #: one number
    by_group: np.ndarray  #: a
    by_gene: np.ndarray  #: b
    rare: np.ndarray  #: G: the odds of the wide component
    typical: np.ndarray  #: G: the size of the standard scores in a gentle pass, at least 1
    #: Where a gene is the group's own target: the share that is hit, and the mean and variance of those effects.
    own: np.ndarray

    @classmethod
    def none(cls, n_groups: int, n: int) -> "Specific":
        return cls(
            np.zeros((n_groups, n), np.float32),
            np.array(_FIRST_SCALE),
            np.ones(n_groups),
            np.ones(n),
            np.full(n_groups, 0.2 / max(n, 100)),
            np.ones(n_groups),
            np.array([0.5, 0, 1]),
        )

    def forget(self) -> "Specific":
        """As at first, but for what is known of the groups' own targets, and with nothing yet counted as large."""
        first = Specific.none(len(self.values), 0)
        self.values[:] = 0
        return replace(
            self,
            scale=first.scale,
            by_group=first.by_group,
            by_gene=np.ones_like(self.by_gene),
            rare=np.minimum(self.rare, 0.2 / max(len(self.by_gene), 100)),
        )


class Update(NamedTuple):
    curvature: Curvature  #: what is left for the programs: an effect that s takes up has little say in them
    seen: Seen
    gain: float


def prior(s: Specific, targets: np.ndarray, doubt: np.ndarray, *, gentle: bool) -> Prior:
    """With `gentle`, s takes only the excess of each large score, and so hides nothing from a new factor."""
    scales = (s.scale * s.by_group).astype("f4"), s.by_gene.astype("f4"), s.rare.astype("f4")
    return Prior(*scales, targets, s.own, doubt, (_HUBER * gentle * s.typical).astype("f4"))


def nothing_seen(groups: Groups, n: int) -> Seen:
    return Seen(np.zeros((groups.n_covariates, 4), "f4"), np.zeros((3, n), "f4"), np.zeros(4))


def update(s: Specific, genes: slice, scores: np.ndarray, curvature: Curvature, prior: Prior) -> Update:
    """Set s to its posterior mean, and take that from the `scores` and from the weights of `curvature`."""
    groups, weights = curvature.groups, curvature.weights
    seen, step = nothing_seen(groups, scores.shape[1]), np.float32(groups.step)
    strata = np.where(groups.levels, groups.strata.of, -1)
    information = mixtures.against_others(s.values, int(genes.start), scores, weights, strata, groups.visible)
    gain = mixtures.entries(s.values, int(genes.start), scores, weights, information, step, prior, seen)
    left = Curvature(groups, weights)
    left.profiled(scores)
    return Update(left, seen, gain)


def update_moves(
    m: Specific,
    scores: np.ndarray,
    curvature: Curvature,
    states: States,
    activity: np.ndarray,
    strength: np.ndarray,
    *,
    gentle: bool,
) -> Curvature:
    """`update` and `learn` for moves along the states.

    A few states cannot tell a group's scale. It is taken to follow the group's `activity`: the χ² of its shared effects
    in one cell, against the `strength` of a state, its χ² per standard deviation. The rest of the prior is learnt
    several times over, which costs little.
    """
    groups, K = curvature.groups, scores.shape[1]
    squares = (scores + curvature.diagonal * m.values) ** 2 / (curvature.diagonal + 1e-20)
    doubt = np.clip((states.tail(squares, groups) - 1) / mixtures.DOUBT_STEP, 0, 255).astype(np.uint8)
    targets = np.full(groups.n_covariates, -1)
    # The wide component has unit variance, and must reach well beyond chance, unless chance has long tails too.
    unit = np.float32(max(_WIDE_MOVE * (1 - states.sway) / np.sqrt(np.median(states.precision)), 1))
    m.by_group, m.by_gene = activity * _FIRST_MOVE / (K * _FIRST_SCALE * unit**2), 1 / (1 + strength)
    least = _FIRST_SCALE / 3 * np.clip((_FEW_GROUPS / len(scores)) ** 2, 0.03, 1)

    def attempt() -> tuple[np.ndarray, np.ndarray, Update]:
        tried, left, weights = replace(m, values=m.values / unit), scores * unit, curvature.weights * unit**2
        done = update(tried, slice(0, K), left, Curvature(groups, weights), prior(m, targets, doubt, gentle=gentle))
        return tried.values * unit, left / unit, done

    for _ in range(1 if gentle else 6):
        shown, expected = _learn_sizes(m, [attempt()[2].seen], groups, gentle=gentle)
        m.scale = np.clip(m.scale * _ratio(shown, expected), least, 100 * _FIRST_SCALE)
    m.values, scores[:], done = attempt()
    return Curvature(groups, done.curvature.weights / unit**2)


def _learn_sizes(s: Specific, seen: list[Seen], groups: Groups, *, gentle: bool) -> tuple[np.ndarray, np.ndarray]:
    """Learn what counts as large and how often that occurs. Returns the terms of the scales' update, by group."""
    L, n = groups.n_covariates, s.values.shape[1]
    shown, expected, large, sizes = np.sum([part.by_row for part in seen], 0, float).T
    if gentle:
        s.typical[:L] = np.maximum(sizes / n / _MEAN_SIZE, 1)
    else:
        s.rare[:L] = (large + 1) / (n + (L * n + max(n, 100)) / (large.sum() + 0.2))
    return shown, expected


def _ratio(shown: np.ndarray, expected: np.ndarray) -> float:
    return float(np.clip((shown.sum() + 1e-9) / (expected.sum() + 1e-9), 1 / 3, 3))


def learn(s: Specific, seen: list[Seen], groups: Groups, information: float, *, gentle: bool) -> None:
    """MacKay's update of the scales, and expectation-maximisation for the shares.

    `information` is the sum over a typical group's genes.
    """
    shown, expected = _learn_sizes(s, seen, groups, gentle=gentle)
    if gentle:
        return
    L, least = groups.n_covariates, min(_LEAST_DEGREES / (information + 1e-30), 0.01)
    overall = max(_ratio(shown, expected), min(least / float(s.scale), 1))
    a = _rescaled(s.by_group[:L], shown / overall, expected)
    shown, expected, _ = np.hstack([part.by_column for part in seen])
    b = _rescaled(s.by_gene, shown / overall, expected)
    # The likelihood leaves the product alone; the priors of a and b put the mean of their inverses at 1.
    s.by_group[:L], s.by_gene = a * np.mean(1 / a), b * np.mean(1 / b)
    s.scale = np.clip(s.scale * overall / np.mean(1 / a) / np.mean(1 / b), least, 1)

    n_own, hit, first, second = np.sum([part.own for part in seen], 0)
    mean = first / (hit + 1)
    s.own = np.array([(hit + 1) / (n_own + 2), mean, (second - (hit + 1) * mean**2 + 3) / (hit + 3)])


def _rescaled(scale: np.ndarray, shown: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Its prior is worth one well-determined effect of scale 1."""
    return np.minimum((scale * shown + 1) / (expected + 1), 1e7)
