"""Posteriors under scale mixtures of normals. docs/solver.md derives them. The last axis vectorises."""

import math
from typing import Any, NamedTuple

import numpy as np

from .elementary import EXP_LIMIT, exp, f32, kernel, log

_LANES = 256
#: No step, and no specific effect, changes a log mean by more than this. Only absurd counts ask for that.
LARGEST = f32(12)
DOUBT_STEP = f32(1 / 8)
_TINY = f32(1e-20)
#: The variances of a specific effect's two narrow components, in units of its scale, and their shares.
_NARROW, _WIDE = f32(1), f32(8)
_NARROW_SHARE, _WIDE_SHARE = f32(0.4), f32(0.1)


@kernel
def vectors(natural: Any, information: Any, grid: Any, log_shares: Any, out: Any, taken: Any) -> None:
    """For N × n vectors x with log-likelihood `natural` x - `information` x² / 2, and priors N(0, `grid[k]` I).

    With c_k the posterior variance under component k, fills the 3 × N × n `out` with the posterior means of c_k, c_k²
    and c_k² / `grid[k]`, and adds the components' posterior shares to `taken`.
    """
    N, n = natural.shape
    weight = np.empty((len(grid), _LANES), np.float32)
    product, top = np.empty(_LANES), np.empty(_LANES, np.float32)
    for start in range(0, n, _LANES):
        width = min(_LANES, n - start)
        for k in range(len(grid)):
            w = weight[k]
            for i in range(width):
                w[i], product[i] = log_shares[k], 1.0
            for a in range(N):
                b, J = natural[a, start:], information[a, start:]
                for i in range(width):
                    spread = f32(1) + grid[k] * J[i]
                    w[i] += f32(0.5) * b[i] * (b[i] * grid[k] / spread)
                    product[i] *= spread
                if a % 12 == 11 or a == N - 1:
                    for i in range(width):
                        w[i] -= f32(0.5 * log(product[i]))
                        product[i] = 1.0
            for i in range(width):
                top[i] = max(top[i], w[i]) if k else w[i]
        total = np.zeros(_LANES, np.float32)
        for k in range(len(grid)):
            w = weight[k]
            for i in range(width):
                w[i] = exp(max(w[i] - top[i], f32(-25)))
                total[i] += w[i]
        for k in range(len(grid)):
            w, share = weight[k], f32(0)
            for i in range(width):
                w[i] /= total[i]
                share += w[i]
            taken[k] += share
            for a in range(N):
                J, first, second, third = (
                    information[a, start:],
                    out[0, a, start:],
                    out[1, a, start:],
                    out[2, a, start:],
                )
                for i in range(width):
                    left = f32(1) / (f32(1) + grid[k] * J[i])
                    c = grid[k] * left
                    first[i] += w[i] * c
                    second[i] += w[i] * c * c
                    third[i] += w[i] * c * left


class Prior(NamedTuple):
    """Of single values: a spike at zero, two normals with a scale by row and column, and a rare standard normal."""

    row_scale: np.ndarray
    column_scale: np.ndarray
    rare: np.ndarray  #: by row: the odds of the standard normal
    #: Each row's own column, or -1. Its prior is a spike and a normal, with the share, mean and variance in `own`.
    targets: np.ndarray
    own: np.ndarray
    doubt: np.ndarray  #: rows × columns, uint8: a value's say in its prior is divided by 1 + doubt × DOUBT_STEP
    huber: np.ndarray  #: by row; if not zero, the values are instead what lies beyond this many standard errors


class Seen(NamedTuple):
    """Sums from which a `Prior` is learnt."""

    by_row: np.ndarray  #: rows × 4: the two terms of the scale's update, the rare component's share, and Σ |z|
    by_column: np.ndarray  #: 3 × columns: the same two terms, and the share of the weight that the values take
    own: np.ndarray  #: how many own columns; and the sums of their posterior share, mean and second moment


@kernel
def _mixture_row(natural: Any, information: Any, c: Any, prior: Prior, seen: Seen, row: int, first: int) -> None:
    """Fill `c` with the posterior mean over `natural`."""
    one, half = f32(1), f32(0.5)
    scale, column_scale = prior.row_scale[row], prior.column_scale[first:]
    odds, doubt = prior.rare[row], prior.doubt[row, first:]
    shown, expected = seen.by_column[0], seen.by_column[1]
    row_shown, row_expected, row_large = f32(0), f32(0), f32(0)
    for i in range(len(natural)):
        trust = one / (one + DOUBT_STEP * f32(doubt[i]))
        b, J = natural[i], information[i]
        v1, v2 = _NARROW * scale * column_scale[i], _WIDE * scale * column_scale[i]
        k1, k2, k3 = one / (one + v1 * J), one / (one + v2 * J), one / (one + J)
        c1, c2, square = v1 * k1, v2 * k2, half * b * b
        # Counts are skewed: a large rise is less surprising than a normal makes it.
        discount = max(one + b * k3 * f32(1 / 3), one)
        narrow, large = square * c2, square * k3 * trust / discount
        top = max(narrow, large)
        w0 = (one - _NARROW_SHARE - _WIDE_SHARE) * exp(max(-top, -EXP_LIMIT))
        w1 = _NARROW_SHARE * np.sqrt(k1) * exp(max(square * c1 - top, -EXP_LIMIT))
        least = exp(max(-abs(narrow - large), -EXP_LIMIT))
        w2 = _WIDE_SHARE * np.sqrt(k2) * (one if narrow > large else least)
        w3 = odds * np.sqrt(k3) * (least if narrow > large else one)
        inverse = one / (w0 + w1 + w2 + w3)
        w1, w2, w3 = w1 * c1 * inverse, w2 * c2 * inverse, w3 * inverse
        c[i] = w1 + w2 + w3 * k3
        found, due = (w1 * k1 + w2 * k2) * b * b * trust, (w1 + w2) * J * trust
        shown[i] += found
        expected[i] += due
        row_shown += found
        row_expected += due
        row_large += w3
    seen.by_row[row, 0], seen.by_row[row, 1], seen.by_row[row, 2] = row_shown, row_expected, row_large


@kernel
def _total(values: Any) -> Any:
    """A loop that also stores would add in another order when its arrays happen to lie close together in memory."""
    total = f32(0)
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def _huber_row(natural: Any, information: Any, c: Any, huber: Any) -> Any:
    """Fill `c` with the part of the estimate beyond `huber` standard errors, over `natural`. Returns Σ |z|."""
    for i in range(len(c)):
        c[i] = abs(natural[i]) / (np.sqrt(information[i]) + _TINY)
    size = _total(c)
    for i in range(len(c)):
        c[i] = max(f32(1) - huber / (c[i] + _TINY), f32(0)) / (information[i] + _TINY)
    return size


@kernel
def _own(b: float, J: float, own: Any, sums: Any) -> tuple[float, float]:
    """The posterior mean, and the posterior share of the normal times its variance."""
    share, mean, variance = own[0], own[1], own[2]
    spread = variance / (1 + variance * J)
    centre = spread * (b + mean / variance)
    odds = math.log(share / (1 - share)) + (math.log(spread / variance) + centre**2 / spread - mean**2 / variance) / 2
    hit = 1 / (1 + math.exp(min(-odds, 30)))
    sums[0] += 1
    sums[1] += hit
    sums[2] += hit * centre
    sums[3] += hit * (centre**2 + spread)
    return hit * centre, hit * spread


@kernel
def against_others(values: Any, first: int, scores: Any, weights: Any, strata: Any, visible: Any) -> Any:
    """Returns each value's information, and sets the levels' `scores`, with the other levels integrated out.

    Held fixed, a value that is out of date would shift the intercept, and so every other value of its column.
    Levels with the same number in `strata` share an intercept, and other rows have -1.
    """
    n, one, n_strata = scores.shape[1], f32(1), 0
    for row in range(len(strata)):  # the array's own max takes a second to compile
        n_strata = max(n_strata, strata[row] + 1)
    information, sums = np.empty_like(scores), np.zeros((n_strata, 2, n), np.float32)
    for row in range(len(scores)):
        s, g, h, left = values[row, first:], scores[row], weights[row], information[row]
        if strata[row] >= 0:
            total, mean = sums[strata[row], 0], sums[strata[row], 1]
            for i in range(n):
                share = one / (one + h[i] * s[i] * s[i])
                left[i] = h[i] * share
                total[i] += left[i]
                mean[i] += share * (g[i] + h[i] * s[i])
    for row in range(len(scores)):
        s, g, h, J, seen = values[row, first:], scores[row], weights[row], information[row], visible[row, 0]
        if strata[row] >= 0:
            total, mean = sums[strata[row], 0], sums[strata[row], 1]
            for i in range(n):
                others = max(total[i] - J[i], f32(0))
                inverse = one / (h[i] + others + _TINY)
                alone = h[i] * inverse * others
                g[i] = (g[i] + h[i] * s[i]) * inverse * total[i] - h[i] * inverse * mean[i] - alone * s[i]
                J[i] = alone * seen
        else:
            for i in range(n):
                J[i] = h[i] * seen
    return information


@kernel
def entries(
    values: Any, first: int, scores: Any, weights: Any, information: Any, step: Any, prior: Prior, seen: Seen
) -> float:
    """Move the columns of `values` from `first` on by `step` toward their posterior means, and return the gain.

    `scores` become the derivatives that are left, and `weights` h become h' with 1 / h' = 1 / h + c: as if each value
    had the normal prior that gives its mean. Only the rows that `prior` has are changed.
    """
    n = scores.shape[1]
    b, c, taken = np.empty(n, np.float32), np.empty(n, np.float32), seen.by_column[2]
    one, gain, gains = f32(1), 0.0, np.empty(n, np.float32)
    for row in range(len(prior.targets)):
        s, g, h, J = values[row, first:], scores[row], weights[row], information[row]
        for i in range(n):
            b[i] = g[i] + J[i] * s[i]
        own, mean, variance = prior.targets[row] - first, 0.0, 0.0
        if 0 <= own < n:
            mean, variance = _own(np.float64(b[own]), np.float64(J[own]), prior.own, seen.own)
            b[own] = 0
        if prior.huber[row]:
            seen.by_row[row, 3] = _huber_row(b, J, c, prior.huber[row])
        else:
            _mixture_row(b, J, c, prior, seen, row, first)
        if 0 <= own < n:
            b[own], c[own] = mean / variance, variance
        for i in range(n):
            change = min(max(c[i] * b[i], -LARGEST), LARGEST) - s[i]
            s[i] += step * change
            g[i] -= J[i] * change
            gains[i] = J[i] * change * change
            left = max(one - c[i] * J[i], f32(1e-4))
            share = left / (left + c[i] * h[i])
            h[i] *= share
            taken[i] += one - share
        gain += np.float64(_total(gains))
    return gain / 2
