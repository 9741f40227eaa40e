import numpy as np
import pytest

from rrgbm_sc._counts.blocks import Chunk
from rrgbm_sc._kernels import products, sparse


@pytest.fixture
def block():
    """The kernels' first arguments, and the logarithms that they stand for. Some counts are not in the table."""
    rng = np.random.default_rng(0)
    y = np.rint(np.exp(rng.normal(1, 3, (9, 70))))
    y[0, :40], y[3] = np.arange(40), 0
    rows, size = np.array([7, 0, 3, 4]), rng.lognormal(size=4)
    return (Chunk.of(y)[:3], rows, size), np.log1p(y[rows] / size[:, None])


def test_dense_logs_match_numpy(block):
    out = np.zeros(block[1].shape, np.float32)
    sparse.dense_logs(*block[0], out)
    np.testing.assert_allclose(out, block[1], rtol=1e-6)


def test_moments_of_the_logs_match_numpy(block):
    arguments, logs = block
    X = np.random.default_rng(1).random((2, 70), np.float32)
    by_gene, by_cell = np.zeros((70, 2), np.float32), np.zeros((4, 2), np.float32)
    sparse.log_moments(*arguments, X, by_gene, by_cell)
    np.testing.assert_allclose(by_gene.T, [logs.sum(0), (logs**2).sum(0)], rtol=1e-5)
    np.testing.assert_allclose(by_cell, logs @ X.T, rtol=1e-5)


@pytest.mark.parametrize("n_vectors", [0, 1, 3])
def test_products_with_the_logs_match_numpy(block, n_vectors):
    arguments, logs = block
    left = np.random.default_rng(1).random((4, n_vectors * products.LANES), np.float32)
    out = np.zeros((70, left.shape[1]), np.float32)
    sparse.log_products(*arguments, left, out)
    np.testing.assert_allclose(out, logs.T @ left, rtol=1e-5)
