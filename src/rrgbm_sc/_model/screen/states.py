"""The directions in which cells of one group differ, and so in which a group's mean is off by chance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ..parts.likelihood import GeneSums
from ..parts.parameters import Parameters
from ..parts.terms import Terms
from .groups import Groups
from .priors import GENE_GRID, GENE_SHARES, posterior

#: The most states that are looked for beside the latent factors.
N_PROBES = 20
#: The pooled variance of a state counts as this many cells against the spread in one group.
_POOLED_CELLS = 15.0
#: A state is kept if its variance, over the noise along its direction, is a third of what could pass for a program,
#: which is √(I / G); within these bounds.
_LEAST_VARIANCE = 0.4, 1.5
#: Each cell of a group adds this to the degrees of freedom of Student's t for its chance state, at full `sway`.
_DF_PER_CELL = 3.0
#: `sway` is full where the states outside the mean have this share of the variance that sets the cells' dispersions.
_SWAYING_SHARE = 0.3
#: With their unequal weights, replicates tell this share of what they might about a state's variance.
_REPLICATE_WORTH = 0.35
#: In standard errors: from here on, a group has more likely moved than not.
_MOVED = 3.7


@dataclass
class States:
    """K states, the M latent factors first, each with unit variance between cells."""

    genes: np.ndarray  #: K × I: U, what one standard deviation does to each log mean
    precision: np.ndarray  #: G × K: the inverse variance of each group's mean state
    private: np.ndarray  #: I: the share of each gene's residual variance that the states leave
    calm: np.ndarray  #: G: the factor on `private` in a group whose cells have little of the states
    probes: np.ndarray  #: I × n: the directions for the next cell sweep
    sway: float = 0.0  #: from 0 to 1: how far the cells' weights follow their states

    def tail(self, squares: np.ndarray, groups: Groups) -> np.ndarray:
        """What to divide the G × K squared standard scores of mean states by, since few cells give them long tails."""
        x = squares * float(self.sway) / (_DF_PER_CELL * np.maximum(groups.n_cells, 1)[:, None]) + 1e-6
        # Without the bound, no move would be too large for chance.
        return np.minimum(x / np.log1p(x), 2)

    def widened(self, means: np.ndarray, n_free: int) -> "States":
        """With less precision where the groups' G × K mean states scatter more than their replicates foretell."""
        squares, ratio, df = means**2 * self.precision, np.ones(len(self.genes)), _REPLICATE_WORTH * n_free
        for _ in range(5):
            say = self.sway * expit((_MOVED**2 - squares / ratio) / 2)
            ratio = np.maximum((df + (say * squares).sum(0)) / (df + say.sum(0)), 1)
        return replace(self, precision=self.precision / ratio)


def n_probes(terms: Terms, n_latent: int) -> int:
    free = min(terms.n_cells - terms.joint.rank, terms.n_genes - terms.X.shape[1]) - n_latent
    return min(N_PROBES, max(free // 3, 0))


def within_groups(probed: np.ndarray, groups: Groups) -> np.ndarray:
    """An orthonormal basis of what the design leaves of the cells' scores on the probes."""
    scores = groups.within(probed)
    values, vectors = np.linalg.eigh(scores.T @ scores)
    return (scores @ (vectors / np.sqrt(np.maximum(values, 1e-12 * values.max(initial=0) + 1e-30)))).astype("f4")


def learn(
    p: Parameters, sums: GeneSums, scores: np.ndarray, pooled: np.ndarray, groups: Groups, terms: Terms
) -> States:
    """One step of subspace iteration on the residuals. `scores` are the probes of the gene sweep."""
    J, I = terms.n_cells, terms.n_genes
    n_free = max(J - terms.joint.rank - p.V.shape[1], 1)
    weight = np.maximum(sums.weight, 1e-30) / J
    deviation = np.sqrt(np.maximum(pooled * weight, (sums.probed**2).sum(0) / n_free))
    standard = sums.probed / deviation / np.sqrt(n_free)
    values, rotation = np.linalg.eigh(standard @ standard.T)
    values, rotation = np.maximum(values[::-1], 1e-12), rotation[:, ::-1]
    directions = rotation.T @ standard / np.sqrt(values)[:, None]

    least = np.clip(np.sqrt(I / len(groups.sizes)) / 3, *_LEAST_VARIANCE)
    variances, taper = _beyond_noise(values, I, n_free, least)
    kept = taper > 0
    estimates = np.sqrt(values[kept])[:, None] * directions[kept] * deviation / weight
    genes = np.sqrt(taper[kept])[:, None] * _shrunk(estimates, (weight / deviation) ** 2, variances[kept], n_free)
    private = np.maximum(1 - ((genes * weight / deviation) ** 2).sum(0), 0.2)
    # A state that lies in rare genes alone is shrunk to nothing.
    kept[kept] = left = genes**2 @ weight > _LEAST_VARIANCE[0] / 4
    genes = genes[left]

    squares = np.hstack([p.V**2 * groups.cell_weights[:, None], (scores @ rotation[:, kept]) ** 2 * n_free])
    # V has unit second moments although the design has taken its share of them.
    typical = np.r_[np.full(p.V.shape[1], J / max(J - terms.joint.rank, 1)), np.ones(len(genes))]
    lighter, calm, sway = _through_dispersions(p, weight, private, groups)
    precision = lighter * groups.sizes[:, None] / groups.variances(squares, typical, _POOLED_CELLS)
    return States(np.vstack([p.factors, genes]), precision, private, calm, (directions / deviation).T, sway)


def _through_dispersions(
    p: Parameters, weight: np.ndarray, private: np.ndarray, groups: Groups
) -> tuple[float, np.ndarray, float]:
    """A state outside the mean passes into the dispersions of the cells that have much of it, and so their weights.

    Returns the factor on the precision of mean states, `calm` and `sway`. The first is the same for all groups: by its
    own weights, one that has really moved would count for so little that the move would pass for chance.
    """
    if not p.t.size:
        return 1.0, np.ones(len(groups.sizes)), 0.0
    by_gene = np.minimum(np.exp(p.omega + p.s) * weight, 1)
    sway = min(float(np.average(1 - private, weights=by_gene**2)) / _SWAYING_SHARE, 1) ** 2
    u = np.average(by_gene, weights=1 + 1e-9 - private)
    w = 1 / (1 - u + u * np.exp(p.t))
    w /= w.mean()
    n, first, second = (groups.design.power(2).T @ w[:, None] ** np.arange(3) + 1e-30).T
    return float((np.minimum(first / n, 1) ** 2).mean()), np.maximum(second / first / (w**2).mean(), 1), sway


def _beyond_noise(values: np.ndarray, n_genes: int, n_free: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The true variances behind a correlation matrix's leading sample eigenvalues, by the spiked covariance model.

    With each comes a weight that rises from 0 where the variance along its sample eigenvector is `least`, so that a
    state does not enter with a jump.
    """
    noise = max((n_genes - values.sum()) / max(n_genes - len(values) * (1 + n_genes / n_free), 1), 0.1)
    noise, ratio = min(noise, 1), n_genes / n_free
    half = np.maximum(values / noise - 1 - ratio, 2 * np.sqrt(ratio)) / 2
    spike = half + np.sqrt(np.maximum(half**2 - ratio, 0))
    along_sample = (spike**2 - ratio) / (spike + ratio)
    return noise * spike, 1 - (least / np.maximum(along_sample, least)) ** 2


def _shrunk(values: np.ndarray, per_cell: np.ndarray, variances: np.ndarray, n_free: int) -> np.ndarray:
    """Posterior means of K × I `values`, lest the noise in rare genes pass into the effects along these states."""
    information = n_free * per_cell
    weights = 1 / (1 / information + 0.01) ** 2
    typical = (values**2 - 1 / information) @ weights / weights.sum()
    scale = np.sqrt(np.maximum(typical, variances / per_cell.sum()))[:, None]
    return scale * posterior(values * information * scale, information * scale**2, GENE_GRID, GENE_SHARES).mean
