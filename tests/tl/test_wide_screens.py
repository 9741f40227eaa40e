"""Chance differences in cell state, and effects that no program shares, against planted truths."""

import runpy

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import rrgbm_sc as rr

pytestmark = pytest.mark.filterwarnings("error::rrgbm_sc.ConvergenceWarning", "error::RuntimeWarning")
CALL = {"control": "control", "adjust_for": "batch", "progress": False}


def error(found, truth):
    return np.linalg.norm(np.asarray(found) - np.asarray(truth)) / np.linalg.norm(truth)


def wide(**options):
    """Small groups, few of them active, and more cell states than a default fit has latent factors."""
    size = {"n_rank": 3, "n_latent": 5, "state_size": 0.4, "active_fraction": 0.1, "counts_per_cell": 3000}
    return rr.datasets.simulate_screen(4000, 400, 150, **size | options)


@pytest.fixture(scope="module")
def hard(data_dir):
    return runpy.run_path(data_dir.parent / "hard.py")


@pytest.mark.parametrize("n_latent", [0, 2])
def test_chance_states_stay_out_of_the_programs_whatever_n_latent_is(n_latent):
    adata = wide()
    rr.tl.fit(adata, "perturbation", 3, n_latent=n_latent, **CALL)
    assert error(rr.get.effects(adata, part="shared"), adata.varm["true_effects"]) < 0.45


def test_the_papers_model_takes_them_for_effects_and_has_no_specific_part():
    adata = wide()
    rr.tl.fit(adata, "perturbation", 3, penalty=1.0, **CALL)
    assert error(rr.get.effects(adata), adata.varm["true_effects"]) > 1
    assert not rr.get.effects(adata, part="specific").to_numpy().any()


def test_they_stay_out_with_several_guides_per_cell():
    adata = wide(guides_per_cell=2)
    rr.tl.fit(adata, "design", 3, adjust_for="batch", progress=False)
    assert error(rr.get.effects(adata), adata.varm["true_effects"]) < 0.4


@pytest.mark.parametrize(
    ("n_wells", "n_latent", "seed"),
    [(200, 2, 0), (200, 2, 5), (200, 2, 6), (200, 0, 101), (135, 2, 100), (135, 2, 104)],
)
def test_they_stay_out_of_bulk_wells(n_wells, n_latent, seed):
    deep = {"counts_per_cell": 3e5, "dispersion": 0.02, "rng": seed}
    adata = rr.datasets.simulate_screen(
        n_wells, 500, 60, n_rank=2, n_latent=4, state_size=0.3, active_fraction=0.1, **deep
    )
    rr.tl.fit(adata, "perturbation", 4, n_latent=n_latent, **CALL)
    effects, inert = rr.get.effects(adata).to_numpy(), ~adata.uns["truth"]["active"]
    assert np.linalg.norm(effects[:, inert]) < 0.15 * np.linalg.norm(effects)
    assert error(rr.get.effects(adata, part="shared"), adata.varm["true_effects"]) < 0.35


def test_a_drug_that_moves_wells_along_their_largest_state_keeps_its_effect(data_dir):
    heldout = runpy.run_path(data_dir.parent / "heldout.py")
    train, test = heldout["halves"](anndata.read_h5ad(data_dir / "rodriguez2021_drugs_plate1.h5ad"), 7)
    rr.tl.fit(train, "perturbation", 16, control=train.uns["control"], progress=False)
    labels = test.obs["perturbation"]
    drug, control = (np.ravel(test[labels == name].X.sum(0)) for name in ("a443654", train.uns["control"]))
    deep = control > 300
    seen = np.log(drug[deep] + 0.5) - np.log(control[deep])
    assert np.corrcoef(rr.get.effects(train)["a443654"][deep], seen)[0, 1] > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_wells_that_really_move_along_a_state_are_found(seed):
    rng = np.random.default_rng(seed)
    group, states = np.arange(180) % 60, rng.normal(0, 0.2, (4, 500))
    states -= states.mean(1, keepdims=True)
    moved = np.outer(group == 1, [6, 0, 0, 0])
    mean = np.exp(rng.normal(5, 1, 500) + (rng.normal(size=(180, 4)) + moved) @ states)
    adata = anndata.AnnData(rng.negative_binomial(50, 50 / (50 + mean)))
    adata.obs["drug"] = [f"d{number:02d}" for number in group]
    rr.tl.fit(adata, "drug", 2, control="d00", progress=False)
    along = states[0] @ rr.get.effects(adata).to_numpy() / (states[0] @ states[0])
    # A difference of two means of three wells is off by 0.8.
    assert along[0] == pytest.approx(6, abs=2)
    assert np.abs(along[1:]).max() < along[0] / 3


@pytest.mark.parametrize("n_latent", [0, 2])
@pytest.mark.parametrize("n_movers", [1, 5])
def test_a_perturbation_that_really_moves_cells_along_a_state_is_found(n_movers, n_latent):
    rng = np.random.default_rng(0)
    group, states = np.arange(4000) % 81, rng.normal(0, 0.3, (3, 300))
    states -= states.mean(1, keepdims=True)
    moved = np.outer((group > 0) & (group <= n_movers), [1.2, 0, 0])
    mean = np.exp(rng.normal(0.5, 1, 300) + (rng.normal(size=(4000, 3)) + moved) @ states)
    adata = anndata.AnnData(rng.negative_binomial(8, 8 / (8 + mean)))
    adata.obs["guide"] = [f"g{number:02d}" for number in group]
    rr.tl.fit(adata, "guide", 2, control="g00", n_latent=n_latent, progress=False)
    along = states[0] @ rr.get.effects(adata, part="shared").to_numpy() / (states[0] @ states[0])
    # A mean of 49 cells is off by 0.14.
    np.testing.assert_allclose(along[:n_movers], 1.2, atol=0.4)
    assert np.abs(along[n_movers:]).max() < 0.2


@pytest.fixture(scope="module")
def knocked_down():
    adata = rr.datasets.simulate_screen(3000, 400, 30, n_rank=2, knockdown=1.2, active_fraction=0.2)
    rr.tl.fit(adata, "perturbation", 6, **CALL)
    return adata


def test_own_genes_are_specific_effects_and_take_no_factor(knocked_down):
    total, shared = (rr.get.effects(knocked_down, part=part) for part in ("total", "shared"))
    truth, targets = pd.DataFrame(knocked_down.varm["true_effects"], total.index, total.columns), total.columns
    assert np.diag(total.loc[targets]).mean() == pytest.approx(np.diag(truth.loc[targets]).mean(), rel=0.1)
    assert abs(np.diag(shared.loc[targets]).mean()) < 0.1
    assert (knocked_down.uns["rrgbm"]["Lambda"] > 0.3).sum() == 2


def test_the_parts_add_up_are_centred_and_give_the_norms(knocked_down):
    parts = {part: rr.get.effects(knocked_down, part=part) for part in ("total", "shared", "specific")}
    np.testing.assert_allclose(parts["total"], parts["shared"] + parts["specific"], atol=1e-12)
    np.testing.assert_allclose(parts["specific"].mean(), 0, atol=1e-9)
    table = rr.get.importance(knocked_down)
    assert table["total"].is_monotonic_decreasing
    for column, part in {"importance": "shared", "specific": "specific", "total": "total"}.items():
        np.testing.assert_allclose(table[column], np.linalg.norm(parts[part][table.index], axis=0), rtol=1e-6)
    genes, covariate = list(knocked_down.var_names[[7, 2]]), table.index[3]
    chosen = rr.get.effects(knocked_down, genes=genes, covariates=covariate)
    pd.testing.assert_frame_equal(chosen, parts["total"].loc[genes, [covariate]])
    assert sp.issparse(knocked_down.varm["rrgbm_S"])
    assert knocked_down.varm["rrgbm_S"].nnz < 0.1 * parts["total"].size
    with pytest.raises(ValueError, match="did you mean 'shared'"):
        rr.get.effects(knocked_down, part="Shared")


def test_a_name_helps_to_find_a_weak_knock_down():
    adata = rr.datasets.simulate_screen(1500, 300, 60, active_fraction=0, knockdown=0.5, counts_per_cell=1000)
    own, errors = adata.var_names.get_indexer(adata.uns["truth"]["perturbations"]), {}
    for form in ("{}", "{}_g1", "sg{}"):
        adata.obs["label"] = adata.obs["perturbation"].cat.rename_categories(form.format)
        rr.tl.fit(adata, "label", 1, **CALL | {"control": form.format("control")})
        found = rr.get.effects(adata, covariates=[form.format(name) for name in adata.var_names[own]]).to_numpy()
        errors[form] = error(np.diag(found[own]), np.diag(adata.varm["true_effects"][own]))
    assert errors["{}"] == pytest.approx(errors["{}_g1"], abs=0.01)
    assert errors["{}"] < 0.6 * errors["sg{}"]


@pytest.mark.parametrize("penalty", ["adaptive", 1.0])
@pytest.mark.parametrize("n_latent", [0, 4])
def test_auto_finds_the_number_of_cell_states(n_latent, penalty):
    adata = rr.datasets.simulate_screen(600, 200, 6, n_rank=2, n_latent=n_latent)
    rr.tl.fit(adata, "perturbation", 2, n_latent="auto", penalty=penalty, **CALL)
    assert adata.obsm["X_rrgbm"].shape == (600, n_latent)


def test_both_ranks_can_be_automatic():
    adata = rr.datasets.simulate_screen(900, 200, 8, n_rank=2, n_latent=3, effect_size=0.8)
    rr.tl.fit(adata, "perturbation", "auto", n_latent="auto", **CALL)
    assert (adata.varm["rrgbm_Q"].shape[1], adata.varm["rrgbm_U"].shape[1]) == (2, 3)


def test_rank_selection_counts_the_programs_of_a_wide_screen():
    adata = wide(knockdown=1.2)
    rr.tl.fit(adata, "perturbation", "auto", **CALL)
    assert adata.uns["rrgbm_rank"]["n_rank"] in (3, 4)


def test_one_extreme_count_neither_stops_the_fit_nor_moves_other_groups():
    adata = rr.datasets.simulate_screen(300, 60, 5, n_rank=2, effect_size=1)
    clean = rr.get.effects(rr.tl.fit(adata, "perturbation", 2, copy=True, **CALL))
    adata.X = adata.X.toarray()
    adata.X[np.argmax(adata.obs["perturbation"] == "P1"), 3] = 1e4
    rr.tl.fit(adata, "perturbation", 2, **CALL)
    assert error(rr.get.effects(adata).iloc[:, 1:], clean.iloc[:, 1:]) < 0.25


def test_a_rank_below_the_true_one_converges_on_deep_counts():
    adata = rr.datasets.simulate_screen(200, 300, 12, active_fraction=1, counts_per_cell=1e6, dispersion=0.01)
    rr.tl.fit(adata, "perturbation", 2, **CALL)
    assert len(adata.uns["rrgbm"]["trace"]) <= 30
    assert error(rr.get.effects(adata), adata.varm["true_effects"]) < 0.25


def test_programs_planted_in_real_mixed_cells_are_found(hard, data_dir):
    adata, truth = hard["plant"](anndata.read_h5ad(data_dir / "zhao2021_panobinostat.h5ad"), 130, active=0.1)
    rr.tl.fit(adata, "perturbation", control="NT", progress=False)
    assert error(rr.get.effects(adata)[truth.columns], truth) < 0.45


@pytest.mark.parametrize("name", ["zhao2021_panobinostat", "datlinger2021_tcr"])
def test_real_cells_dealt_at_random_show_no_large_effect(hard, data_dir, name):
    adata, _ = hard["plant"](anndata.read_h5ad(data_dir / f"{name}.h5ad"), 130, active=0)
    rr.tl.fit(adata, "perturbation", control="NT", progress=False)
    assert np.abs(rr.get.effects(adata).to_numpy()).max() / np.log(2) < 1
