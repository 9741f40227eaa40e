"""Short rows must give the same bits wherever they lie in memory, or two runs of one fit would differ."""

import numpy as np
import pytest

from rrgbm_sc._kernels import mixtures


def laid_out(arrays, gap):
    """Copies in one buffer, in this order and `gap` values apart."""
    buffer = np.zeros((len(arrays), arrays[0].size + gap), np.float32)
    buffer[:, : arrays[0].size] = arrays
    return [row[: arrays[0].size] for row in buffer]


@pytest.mark.parametrize("n", [5, 10, 20])
def test_the_huber_step_is_soft_thresholding_wherever_its_arrays_lie(n):
    rng = np.random.default_rng(0)
    for _ in range(20):
        natural, information = rng.normal(0, 4, n), rng.uniform(1, 2, n)
        z = np.abs(natural) / np.sqrt(information)
        sizes = []
        for gap in (0, 1000):
            b, J, c = laid_out([natural, information, np.zeros(n)], gap)
            sizes.append(mixtures._huber_row(b, J, c, np.float32(3)))
            np.testing.assert_allclose(np.abs(c * b) * np.sqrt(J), np.maximum(z - 3, 0), atol=1e-5)
        assert sizes[0] == sizes[1] == pytest.approx(z.sum(), rel=1e-6)


@pytest.mark.parametrize("n", [5, 10, 20])
def test_the_gain_is_that_of_the_step_wherever_its_arrays_lie(n):
    rng = np.random.default_rng(0)
    one = np.ones(1, np.float32)
    doubt = np.zeros((1, n), np.uint8)
    prior = mixtures.Prior(one, np.ones(n, np.float32), one, np.full(1, -1), np.array([0.5, 0, 1]), doubt, 0 * one)
    for _ in range(20):
        scores, weights = rng.normal(0, 4, n), rng.uniform(1, 2, n)
        gains = []
        for gap in (0, 1000):
            s, g, h, J = (row.reshape(1, n) for row in laid_out([np.zeros(n), scores, weights, weights], gap))
            seen = mixtures.Seen(np.zeros((1, 4), np.float32), np.zeros((3, n), np.float32), np.zeros(4))
            gains.append(mixtures.entries(s, 0, g, h, J, one[0], prior, seen))
        assert gains[0] == gains[1] == pytest.approx((weights * s**2).sum() / 2, rel=1e-5)
