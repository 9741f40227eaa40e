"""The likelihoods, on one row of a tile.

Each row function reads the thin product in `w` and the counts in `y`. It leaves the observed information about the log
mean in `w`, the score in `e` and Fisher's information in `y`, and returns the part of the log-likelihood that depends
on the mean.
"""

from typing import Any

import numpy as np

from .elementary import EXP_LIMIT, exp, f32, kernel, log, log1p_unit, scalar

_FEW = 5


@kernel
def poisson_row(w: Any, e: Any, y: Any, base: Any) -> Any:
    total = f32(0)
    for i in range(len(w)):
        eta = w[i] + base[i]
        mean = exp(min(max(eta, -EXP_LIMIT), EXP_LIMIT))
        total += y[i] * eta - mean
        w[i] = mean
        e[i] = y[i] - mean
        y[i] = mean
    return total


@kernel
def negative_binomial_derivatives(w: Any, e: Any, y: Any, base: Any, gene_size: Any, cell_size: Any) -> None:
    """`w` and `e` as `negative_binomial_row` leaves them, in half its time."""
    for i in range(len(w)):
        w[i] = exp(min(max(w[i] + base[i], -EXP_LIMIT), EXP_LIMIT))
    for i in range(len(w)):
        r = gene_size[i] * cell_size
        q = f32(1) / (f32(1) + w[i])
        p = w[i] * q
        e[i] = y[i] * q - r * p
        w[i] = (y[i] + r) * p * q


@kernel
def negative_binomial_row(
    w: Any, e: Any, y: Any, base: Any, gene_size: Any, cell_size: Any, gene_score: Any, gene_information: Any
) -> tuple[Any, Any, Any]:
    """With size r = 1/α and z = log αμ the likelihood is logistic: -y softplus(-z) - r softplus(z).

    That form needs one exp, and has no cancellation at large counts. `w + base` must be z. The score for log α and
    the information -r² ∂²/∂r², both without their gamma terms, are added up by gene and returned for the cell.
    """
    total, cell_score, cell_information = f32(0), f32(0), f32(0)
    # Two loops with short chains of dependent operations run faster than one with a long chain.
    for i in range(len(w)):
        w[i] += base[i]
        e[i] = exp(max(-abs(w[i]), -EXP_LIMIT))
    for i in range(len(w)):
        z, small = w[i], e[i]
        r = gene_size[i] * cell_size
        shared = log1p_unit(small)
        larger = f32(1) / (f32(1) + small)
        p = larger if z > 0 else small * larger
        q = small * larger if z > 0 else larger
        count = y[i]
        size_term = r * (shared + max(z, f32(0)))
        total -= count * (shared + max(-z, f32(0))) + size_term
        score = count * q - r * p
        w[i] = (count + r) * p * q
        e[i] = score
        y[i] = r * p
        curvature = count * q * q + r * p * p
        gene_score[i] += size_term + score
        gene_information[i] -= curvature
        cell_score += size_term + score
        cell_information -= curvature
    return total, cell_score, cell_information


@scalar
def _stirling(z: Any) -> Any:
    """For z >= 4: log Γ(z) up to a constant, ψ(z) and ψ'(z)."""
    log_z, u = log(z), 1 / z
    s = u * u
    log_gamma = (z - 0.5) * log_z - z + u * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680))))
    digamma = log_z - 0.5 * u - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240))))
    return log_gamma, digamma, u + s * (0.5 + u * (1 / 6 - s * (1 / 30 - s * (1 / 42))))


@kernel
def _first_steps(n: int, sizes: Any, counts: Any, score: Any, information: Any, products: Any) -> float:
    """Up to a count of _FEW, Γ(y + r) / Γ(1 + r) is a short product."""
    for k in range(n):
        r, y = f32(sizes[k]), counts[k]
        product, first, second = 1.0, f32(0), f32(0)
        for step in range(1, _FEW):
            share = r / (r + f32(step)) if y > f32(step) else f32(0)
            product *= sizes[k] + step if y > f32(step) else 1.0
            first += share
            second += share * share
        score[k], information[k], products[k] = -first, second, product
    # Two products share a logarithm. That is safe for any size that float32 holds, since 3e38⁸ is near 1e308.
    half, total = (n + 1) // 2, 0.0
    products[n], later = 1, products[half:]
    for k in range(half):
        total += log(products[k] * later[k])
    return total


@kernel
def _further_steps(n: int, sizes: Any, counts: Any, score: Any, information: Any) -> float:
    """For counts above _FEW, the rest: Γ(y + r) / Γ(_FEW + r)."""
    total = 0.0
    for k in range(n):
        r = sizes[k]
        at_a, at_b = _stirling(r + counts[k]), _stirling(r + _FEW)
        total += at_a[0] - at_b[0]
        score[k] = r * (at_b[1] - at_a[1])
        information[k] = r * r * (at_b[2] - at_a[2])
    return total


@kernel
def gamma_terms(counts: Any, rows: Any, gene_size: Any, cell_size: Any, by_gene: Any, by_cell: Any) -> float:
    """Sum log Γ(y + r) - log Γ(1 + r), and add its share of the dispersions' score and information to the n × 2 sums.

    All of it vanishes at y = 1, so only the counts above 1 cost anything.
    """
    indptr, indices, data = counts
    size = len(gene_size) + 1
    genes, values = np.empty(size, np.uint32), np.empty(size, np.float32)
    score, information = np.empty(size, np.float32), np.empty(size, np.float32)
    sizes, products = np.empty(size), np.empty(size)
    total = 0.0
    for j in range(len(rows)):
        start, stop, own_size = indptr[rows[j]], indptr[rows[j] + 1], cell_size[j]
        own_genes, own_counts, n_next = indices[start:stop], data[start:stop], np.uint64(0)
        for k in range(len(own_counts)):
            y = own_counts[k]
            genes[n_next], values[n_next] = own_genes[k], y
            n_next += np.uint64(y > 1)
        cell_score, cell_information = 0.0, 0.0
        for further in range(2):
            n, n_next = int(np.int64(n_next)), np.uint64(0)
            for k in range(n):
                sizes[k] = gene_size[genes[k]] * own_size
            if further:
                total += _further_steps(n, sizes, values, score, information)
            else:
                total += _first_steps(n, sizes, values, score, information, products)
            for k in range(n):
                gene, y, first, second = genes[k], values[k], score[k], information[k]
                by_gene[gene, 0] += first
                by_gene[gene, 1] += second
                genes[n_next], values[n_next] = gene, y
                n_next += np.uint64(y > _FEW)
            for k in range(n):
                cell_score += score[k]
                cell_information += information[k]
        by_cell[j, 0], by_cell[j, 1] = cell_score, cell_information
    return total
