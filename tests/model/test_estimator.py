import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrgbm_sc as rr
from oracles import literal


def screen(*size, **options):
    adata = rr.datasets.simulate_screen(*size, **options)
    Z = pd.get_dummies(adata.obs["perturbation"]).drop(columns="control").to_numpy(float)
    Z_adjust = np.column_stack([np.ones(adata.n_obs), pd.get_dummies(adata.obs["batch"]).to_numpy(float)])
    return adata, Z, Z_adjust


@pytest.mark.parametrize("penalty", ["adaptive", 1.0])
@pytest.mark.parametrize("family", ["nb", "poisson"])
@pytest.mark.parametrize(("n_rank", "n_latent"), [(0, 0), (0, 2), (2, 1), (5, 0), (5, 3)])
def test_a_fit_meets_the_constraints_and_reports_its_own_likelihood(n_rank, n_latent, family, penalty):
    data = rr.datasets.simulate_gbm(80, 60, 5, n_rank=2, n_var_covariates=3, family=family)
    Y, Z, X = data.X.toarray(), data.obsm["Z"], data.varm["X"]
    m = rr.RRGBM(n_rank, n_latent=n_latent, family=family, penalty=penalty).fit(Y, Z, X)
    for product in (X.T @ m.Q_, X.T @ m.U_, Z.T @ m.A_, Z.T @ m.V_):
        np.testing.assert_allclose(product, 0, atol=1e-7)
    for frame in (m.Q_, m.R_, m.U_, m.V_):
        np.testing.assert_allclose(frame.T @ frame, np.eye(frame.shape[1]), atol=1e-9)
    for values, frame in ((m.Lambda_, m.Q_), (m.Sigma_, m.U_)):
        assert (np.diff(values) < 0).all()
        assert (values > 0).all()
        assert (frame[0] > 0).all()

    mean = np.exp(X @ m.A_.T + m.B_ @ Z.T + X @ m.C_ @ Z.T + (m.U_ * m.Sigma_) @ m.V_.T).T
    np.testing.assert_allclose(m.predict(), mean, rtol=1e-9)
    alpha = np.outer(m.sample_dispersion_, m.feature_dispersion_)
    log_pmf = (
        stats.nbinom.logpmf(Y, 1 / alpha, 1 / (1 + alpha * mean)) if family == "nb" else stats.poisson.logpmf(Y, mean)
    )
    assert m.trace_["log_likelihood"][-1] == pytest.approx(log_pmf.sum(), rel=2e-5)


def test_the_ridge_objective_rises_in_every_round_with_latent_factors_and_reduced_rank():
    adata, Z, _ = screen(300, 80, 8, counts_per_cell=800)
    objectives = []
    for rounds in range(1, 9):
        with warnings.catch_warnings(action="ignore", category=rr.ConvergenceWarning):
            m = rr.RRGBM(2, family="poisson", penalty=1.0, max_iter=rounds, tol=0).fit(
                adata.X, Z, Z_adjust=np.ones(300)
            )
        objectives.append(m.trace_["log_likelihood"][-1] - ((m.Lambda_**2).sum() + (m.Sigma_**2).sum()) / 2)
    assert (np.diff(objectives) > -0.05).all()
    assert objectives[-1] > objectives[0] + 10


def test_the_ridge_solution_is_stationary_under_the_constraint_on_v():
    adata, Z, _ = screen(200, 40, 6, guides_per_cell=1, counts_per_cell=2000)
    m = rr.RRGBM(2, n_latent=1, family="poisson", penalty=3.0, tol=1e-11, max_iter=500)
    m.fit(adata.X, Z, Z_adjust=np.ones(200))
    residual = (adata.X.toarray() - m.predict()).T
    for_B, for_latent = residual @ Z - 3 * m.B_, residual - 3 * (m.U_ * m.Sigma_) @ m.V_.T
    design = np.column_stack([np.ones(200), Z])
    for_V = for_latent.T @ m.U_
    for gradient in (for_B @ m.R_, for_B.T @ m.Q_, for_latent @ m.V_, for_V - design @ np.linalg.pinv(design) @ for_V):
        np.testing.assert_allclose(gradient, 0, atol=0.05)
    assert np.abs(for_V).max() > 0.5  # so the constraint binds


def test_a_batch_look_up_gives_the_fit_that_dense_columns_give():
    adata, Z, Z_adjust = screen(400, 60, 5, n_batches=7, counts_per_cell=3000)
    settings = {"family": "poisson", "penalty": 1.0, "tol": 1e-11, "max_iter": 300}
    look_up = rr.RRGBM(2, **settings).fit(adata.X, Z, Z_adjust=Z_adjust)
    # Negative indicators have the same prior, and are not recognised as levels.
    dense = rr.RRGBM(2, **settings).fit(adata.X, Z, Z_adjust=Z_adjust * np.r_[1, [-1] * 7])
    assert (len(look_up._parameters.batches), len(dense._parameters.batches)) == (7, 0)
    np.testing.assert_allclose(look_up.predict(), dense.predict(), rtol=1e-3)


def test_the_thread_count_changes_nothing():
    adata, Z, Z_adjust = screen(1200, 300, 10)
    one, three = (rr.RRGBM(3, n_jobs=n).fit(adata.X, Z, Z_adjust=Z_adjust) for n in (1, 3))
    for name in ("B_", "V_", "A_", "feature_dispersion_"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))


def test_dispersions_of_genes_and_of_samples_are_recovered():
    rng = np.random.default_rng(0)
    genes, samples = 0.1 * np.exp(rng.normal(size=400)), np.exp(0.7 * rng.normal(size=300))
    alpha = np.outer(samples, genes)
    Y = rng.negative_binomial(1 / alpha, 1 / (1 + alpha * 50))
    m = rr.RRGBM(0, n_latent=0).fit(Y, rng.normal(size=300), Z_adjust=np.ones(300))
    error = np.log(np.outer(m.sample_dispersion_, m.feature_dispersion_) / alpha)
    assert abs(error.mean()) < 0.03
    assert error.std() < 0.2
    assert m.sample_dispersion_.mean() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_counts_that_come_in_clumps_need_no_more_rounds_than_others(seed):
    rng, alpha = np.random.default_rng(seed), 100
    mean = 0.05 * rng.lognormal(0, 0.5, (3000, 1)) * rng.lognormal(0, 0.7, 300)
    Y, Z = rng.poisson(rng.gamma(1 / alpha, alpha * mean)), np.eye(6)[np.arange(3000) % 6]
    model = rr.RRGBM(2, n_latent=2).fit(Y, Z[:, 1:], Z_adjust=np.ones((3000, 1)))
    assert model.n_iter_ <= 5
    assert np.median(model.feature_dispersion_) == pytest.approx(alpha, rel=0.2)


@pytest.mark.parametrize("shape", [(120,), (1, 50), (120, 50)])
def test_an_offset_is_taken_out_of_the_coefficients(shape):
    rng = np.random.default_rng(0)
    Z, offset = rng.normal(size=(120, 2)), rng.normal(0, 0.5, shape)
    eta = 7 + 0.3 * np.outer(Z[:, 0], rng.normal(size=50))
    full = offset[:, None] if len(shape) == 1 else offset
    m = rr.RRGBM(1, n_latent=0, family="poisson").fit(
        rng.poisson(np.exp(eta + full)), Z, Z_adjust=np.ones(120), offset=offset
    )
    np.testing.assert_allclose(np.log(m.predict()) - full, eta, atol=0.05)
    np.testing.assert_allclose(m.A_, 0, atol=0.03)
    np.testing.assert_allclose(m.B_adjust_, 0, atol=0.03)


def test_a_warm_start_reaches_the_same_fit():
    adata, Z, Z_adjust = screen(800, 300, 10, n_rank=3, active_fraction=0.6)
    cold = rr.RRGBM(3).fit(adata.X, Z, Z_adjust=Z_adjust)
    for n_rank, n_latent in [(1, 1), (5, 3)]:
        other = rr.RRGBM(n_rank, n_latent=n_latent).fit(adata.X, Z, Z_adjust=Z_adjust)
        warm = rr.RRGBM(3).fit(adata.X, Z, Z_adjust=Z_adjust, init=other)
        assert np.linalg.norm(warm.B_ - cold.B_) < 0.1 * np.linalg.norm(cold.B_)
    with pytest.raises(ValueError, match="same counts"):
        rr.RRGBM(3).fit(adata.X[:700], Z[:700], Z_adjust=Z_adjust[:700], init=cold)


def test_sparse_screens_are_fitted_better_than_by_the_papers_algorithm_and_surplus_rank_does_no_harm():
    adata, Z, Z_adjust = screen(3000, 2000, 30, n_rank=4, counts_per_cell=4000, n_batches=1)
    truth = adata.varm["true_effects"]
    error = {N: np.linalg.norm(rr.RRGBM(N).fit(adata.X, Z, Z_adjust=np.ones(3000)).B_ - truth) for N in (4, 12)}
    # The paper's model spends one factor on the intercept.
    reference = literal.fit(
        adata.X, np.column_stack([Z_adjust[:, 0], Z]), n_rank=5, n_latent=2, family="poisson", max_iter=15
    )
    assert error[4] <= 0.8 * np.linalg.norm(reference.B[:, 1:] - truth)
    assert error[12] <= 1.05 * error[4]


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"n_rank": 4}, {}, "above the number of covariates, 3"),
        ({"n_rank": 1.5}, {}, "whole number"),
        ({"n_latent": 18}, {}, "n_latent=17"),
        ({"family": "normal"}, {}, "'nb'"),
        ({"penalty": -1}, {}, "non-negative"),
        ({"n_jobs": 0}, {}, "number of threads"),
        ({}, {"Z": np.ones((30, 3))}, "one row for each of Y's 20 samples"),
        ({}, {"Z": np.full((20, 3), np.nan)}, "missing"),
        ({}, {"X": np.ones((30, 2))}, "linearly dependent"),
        ({}, {"offset": np.full(20, 5000.0)}, "natural-log scale"),
        ({}, {"Y": np.full((20, 30), 0.5)}, "not whole numbers"),
        ({}, {"Y": np.zeros((20, 30))}, "every count is zero"),
    ],
)
def test_bad_arguments_are_named(settings, data, message):
    rng = np.random.default_rng(0)
    data = {"Y": rng.poisson(5, (20, 30)), "Z": rng.normal(size=(20, 3)), **data}
    with pytest.raises(ValueError, match=message):
        rr.RRGBM(**{"n_rank": 1, **settings}).fit(**data)


def test_a_fit_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    adata, Z, _ = screen(100, 2000, 60)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2**27))
    with pytest.raises(MemoryError, match=r"needs about 0\.\d GB .* lower n_rank"):
        rr.RRGBM(60).fit(adata.X, Z)


def test_covariates_far_from_zero_give_the_fit_that_centred_ones_give():
    rng = np.random.default_rng(0)
    z, z0 = rng.normal(size=(2, 200))
    z, z0 = z - z.mean(), z0 - z0.mean()
    Y = rng.poisson(np.exp(2 + np.outer(z, rng.normal(0, 0.3, 50)) + np.outer(z0, rng.normal(0, 0.3, 50))))
    centred, shifted = (
        rr.RRGBM(1, n_latent=0).fit(Y, z + shift, Z_adjust=np.column_stack([z0 - shift, np.ones(200)]))
        for shift in (0, 2000)
    )
    np.testing.assert_allclose(shifted.B_, centred.B_, atol=1e-4)
    np.testing.assert_allclose(shifted.predict(), centred.predict(), rtol=1e-3)


@pytest.mark.parametrize("seed", [0, 4, 5])
def test_a_ridge_converges_below_the_true_rank_where_the_constraint_binds_hard(seed):
    adata = rr.datasets.simulate_gbm(200, 200, 8, family="poisson", n_rank=5, n_latent=1, rng=seed)
    model = rr.RRGBM(2, n_latent=1, family="poisson", penalty=1.0, max_iter=45).fit(adata.X, adata.obsm["Z"])
    assert model.converged_
    np.testing.assert_allclose(adata.obsm["Z"].T @ model.V_, 0, atol=1e-6)


@pytest.mark.parametrize(("family", "true_rank", "n_rank", "seed"), [("nb", 3, 1, 2), ("poisson", 9, 5, 2)])
def test_a_crawling_fit_stops_by_default_with_as_good_an_estimate(family, true_rank, n_rank, seed):
    adata = rr.datasets.simulate_gbm(250, 400, 10, family=family, n_rank=true_rank, rng=[seed, true_rank])
    model = rr.RRGBM(n_rank, n_latent=1, family=family).fit(adata.X, adata.obsm["Z"])
    with pytest.warns(rr.ConvergenceWarning, match="against tol=1.0e-07"):
        longer = rr.RRGBM(n_rank, n_latent=1, family=family, tol=1e-7).fit(adata.X, adata.obsm["Z"])
    assert model.converged_
    assert model.trace_["change"][-1] < model.tol_
    short, long = (np.linalg.norm(fit.B_ - adata.varm["true_B"]) for fit in (model, longer))
    assert short < 1.01 * long
