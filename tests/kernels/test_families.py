import re

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit
from scipy import special, stats

from rrgbm_sc._counts.blocks import Chunk
from rrgbm_sc._kernels import elementary, families, systems


@pytest.mark.parametrize(
    ("name", "reference", "values", "rtol"),
    [
        ("exp", np.exp, np.linspace(-40, 40, 20001, dtype=np.float32), 3e-7),
        ("log1p_unit", np.log1p, np.geomspace(1e-15, 1, 20001, dtype=np.float32), 3e-7),
        ("log", np.log, np.geomspace(1.001, 1e200, 20001), 1e-12),
    ],
)
def test_elementary_functions_match_numpy(name, reference, values, rtol):
    function = getattr(elementary, name)

    @njit
    def each(values, out):
        for i in range(len(values)):
            out[i] = function(values[i])
        return out

    np.testing.assert_allclose(each(values, np.empty(len(values))), reference(values.astype(float)), rtol=rtol)


def test_the_rows_of_both_families_are_vectorised():
    row = np.zeros(64, np.float32)
    for kernel, arguments in [
        (families.poisson_row, [row] * 4),
        (families.negative_binomial_row, [*[row] * 5, np.float32(1), row, row]),
    ]:
        # Code from the disk cache cannot be inspected.
        fresh = njit(fastmath=kernel.targetoptions["fastmath"], error_model="numpy")(kernel.py_func)
        fresh(*arguments)
        code = fresh.inspect_llvm(fresh.signatures[0])
        assert re.search(r"fmul [a-z ]*<(vscale x )?\d+ x float>", code)
        assert re.search(r"llvm\.\w*(rint|round|nearbyint)\w*\.(nx)?v\d+f32", code)


@pytest.mark.parametrize("alpha", [1e-4, 0.2, 30.0])
def test_the_negative_binomial_matches_scipy_from_tiny_to_huge_means(alpha):
    mean = np.geomspace(1e-4, 1e6, 200)
    y = np.random.default_rng(0).negative_binomial(1 / alpha, 1 / (1 + alpha * mean)).astype(np.float32)
    w, counts = np.log(alpha * mean).astype(np.float32), y.copy()
    e, base, *dispersion = np.zeros((4, len(y)), np.float32)
    size = np.full(len(y), 1 / alpha, np.float32)
    total = families.negative_binomial_row(w, e, counts, base, size, np.float32(1), *dispersion)[0]
    constant = (
        special.gammaln(y + np.float64(1 / alpha)) - special.gammaln(1 / alpha) - special.gammaln(y + np.float64(1))
    ).sum()
    assert total == pytest.approx(stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean)).sum() - constant, rel=2e-6)
    np.testing.assert_allclose(w, mean * (1 + alpha * y) / (1 + alpha * mean) ** 2, rtol=1e-5)
    assert (np.abs(e - (y - mean) / (1 + alpha * mean)) <= 3e-6 * (y + mean) / (1 + alpha * mean)).all()


def test_gamma_terms_match_scipy():
    rng = np.random.default_rng(0)
    y = np.rint(np.exp(rng.normal(0, 4, (20, 50)))).astype(np.float32)
    gene_size, cell_size = np.exp(rng.normal(0, 3, 50)), np.exp(rng.normal(0, 1, 20))
    by_gene, by_cell = np.zeros((50, 2)), np.zeros((20, 2))
    total = families.gamma_terms(Chunk.of(sp.csr_matrix(y))[:3], np.arange(20), gene_size, cell_size, by_gene, by_cell)
    r, y = np.outer(cell_size, gene_size), np.maximum(y, 1)
    terms = np.array(
        [
            r * (special.digamma(1 + r) - special.digamma(y + r)),
            r * r * (special.zeta(2, 1 + r) - special.zeta(2, y + r)),
        ]
    )
    assert total == pytest.approx((special.gammaln(y + r) - special.gammaln(1 + r)).sum(), rel=1e-10)
    np.testing.assert_allclose(by_gene, terms.sum(1).T, rtol=1e-6)
    np.testing.assert_allclose(by_cell, terms.sum(2).T, rtol=1e-6)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e30])
@pytest.mark.parametrize("y", [[0], [2], [5, 5], [1, 5, 3, 4]])
def test_products_of_small_counts_share_a_logarithm_without_overflow(y, size):
    counts, sums = Chunk.of(np.array([y]))[:3], (np.zeros((len(y), 2)), np.zeros((1, 2)))
    total = families.gamma_terms(counts, np.arange(1), np.full(len(y), size), np.ones(1), *sums)
    assert total == pytest.approx(sum(np.log(size + step) for count in y for step in range(1, count)), abs=1e-10)


def test_elimination_gives_the_inverse_the_solution_and_the_schur_complement():
    root = np.random.default_rng(0).normal(size=(70, 5, 9))
    matrices = root @ root.transpose(0, 2, 1)
    swept = matrices.transpose(1, 2, 0).copy()
    systems.eliminate(swept, 0, 3)
    A, B, D = matrices[:, :3, :3], matrices[:, :3, 3:], matrices[:, 3:, 3:]
    swept = swept.transpose(2, 0, 1)
    np.testing.assert_allclose(swept[:, :3, :3], np.linalg.inv(A))
    np.testing.assert_allclose(swept[:, :3, 3:], np.linalg.solve(A, B))
    np.testing.assert_allclose(swept[:, 3:, 3:], D - B.transpose(0, 2, 1) @ np.linalg.solve(A, B))
