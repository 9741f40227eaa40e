"""Counts on disk and in Dask give the fit that counts in memory give."""

import os
import signal
import sys

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from distributed import Client, LocalCluster

import rrgbm_sc as rr
from rrgbm_sc._counts import DiskSource, as_source
from rrgbm_sc._model.screen import solver

CALL = {"covariates": "perturbation", "control": "control", "adjust_for": "batch", "progress": False}


@pytest.fixture(scope="module")
def screen():
    """Several chunks long, with an empty cell, an empty gene and a mask."""
    adata = rr.datasets.simulate_screen(2300, 2100, 6, n_rank=2, counts_per_cell=300, effect_size=1, n_batches=3)
    keep = [sp.diags((np.arange(n) != 5).astype(np.float32)) for n in adata.shape]
    adata.X = sp.csr_matrix(keep[0] @ adata.X @ keep[1])
    adata.var["used"] = np.arange(adata.n_vars) % 4 == 1
    return adata


def fitted(screen, counts):
    adata = anndata.AnnData(counts, obs=screen.obs.copy(), var=screen.var.copy())
    rr.tl.fit(adata, n_rank=2, mask_var="used", **CALL)
    return adata


@pytest.fixture(scope="module")
def expected(screen):
    return fitted(screen, screen.X)


@pytest.fixture(scope="module")
def files(screen, tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    wide = screen.copy()
    wide.X.indices, wide.X.indptr = wide.X.indices.astype(np.int64), wide.X.indptr.astype(np.int64)
    wide.write_h5ad(folder / "screen.h5ad")
    screen.copy().write_zarr(folder / "screen.zarr")
    return folder


def assert_same_fit(found, expected):
    np.testing.assert_allclose(rr.get.effects(found), rr.get.effects(expected), atol=1e-4)
    np.testing.assert_allclose(found.obsm["rrgbm_V"], expected.obsm["rrgbm_V"], atol=1e-4)


def test_a_backed_h5ad_with_64_bit_indices(files, expected):
    before = (files / "screen.h5ad").read_bytes()
    adata = anndata.read_h5ad(files / "screen.h5ad", backed="r")
    assert adata.file["X/indices"].dtype == np.int64
    rr.tl.fit(adata, n_rank=2, mask_var="used", **CALL)
    assert_same_fit(adata, expected)
    assert (files / "screen.h5ad").read_bytes() == before


def test_sparse_zarr(files, screen, expected):
    assert_same_fit(
        fitted(screen, anndata.io.sparse_dataset(zarr.open(files / "screen.zarr", mode="r")["X"])), expected
    )


def test_dense_hdf5(screen, expected, tmp_path):
    with h5py.File(tmp_path / "dense.h5", "w") as file:
        assert_same_fit(fitted(screen, file.create_dataset("X", data=screen.X.toarray().astype(np.uint16))), expected)


def test_counts_stored_by_gene_are_refused_with_the_remedy(screen, tmp_path):
    anndata.AnnData(screen.X.tocsc(), obs=screen.obs.copy()).write_h5ad(tmp_path / "csc.h5ad")
    with pytest.raises(ValueError, match="save them again as CSR"):
        rr.tl.fit(anndata.read_h5ad(tmp_path / "csc.h5ad", backed="r"), **CALL)


def test_a_dask_array_without_a_cluster(screen, expected):
    assert_same_fit(fitted(screen, da.from_array(screen.X.toarray(), chunks=(700, 1500))), expected)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def lazy(files, chunk):
    return anndata.experimental.read_elem_lazy(zarr.open(files / "screen.zarr", mode="r")["X"], chunks=(chunk, -1))


def test_any_chunking_on_a_cluster(client, screen, expected):
    with client.as_current():
        counts = da.from_array(screen.X.toarray(), chunks=((1, 1500, 0, 799), (100, 2000)))
        assert_same_fit(fitted(screen, counts.astype(np.uint16)), expected)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 20


def test_rank_selection_and_inference_on_disk_and_on_a_cluster(client, files, screen):
    def analysed(counts):
        adata = fitted(screen, counts)
        call = {name: CALL[name] for name in ("control", "adjust_for")}
        rr.tl.select_rank(adata, "perturbation", [0, 2], mask_var="used", n_repeats=1, progress=False, **call)
        rr.tl.infer(adata)
        genes = rr.tl.differential_expression(adata, genes=adata.var_names[adata.var["rrgbm_fitted"]][:30])
        return adata.uns["rrgbm_rank"]["scores"], rr.get.tests(adata), genes

    expected = analysed(screen.X)
    on_disk = analysed(anndata.read_h5ad(files / "screen.h5ad", backed="r").X)
    with client.as_current():
        on_cluster = analysed(lazy(files, 1200))
    for found in (on_disk, on_cluster):
        for table, reference in zip(found, expected, strict=True):
            pd.testing.assert_frame_equal(table, reference, rtol=1e-3, atol=1e-4)


def test_new_workers_import_the_package_before_any_task(client):
    """Importing it from two threads at once, as unpickling tasks would, can deadlock."""
    with client.as_current():
        as_source(da.ones((4, 3)))
    client.restart()
    needed = {f"rrgbm_sc.{name}" for name in ("_counts.cluster", "_model", "_rank", "_inference", "_interpret")}
    assert list(client.run(lambda: needed - set(sys.modules)).values()) == [set(), set()]


def test_a_worker_is_killed_mid_fit(client, files, screen, expected, monkeypatch):
    step, killed = solver.Solver._round, []

    def kill_a_worker(self, state, *arguments):
        if len(state.trace) == 1:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)
        return step(self, state, *arguments)

    monkeypatch.setattr(solver.Solver, "_round", kill_a_worker)
    with client.as_current():
        assert_same_fit(fitted(screen, lazy(files, 300)), expected)
    assert len(killed) == 1


@pytest.mark.parametrize("dense", [False, True])
def test_a_slice_of_a_dask_backed_anndata_stays_lazy(files, screen, dense):
    counts = da.from_array(screen.X.toarray(), chunks=(1100, -1)) if dense else lazy(files, 1100)
    cells = np.arange(screen.n_obs) % 10 > 0
    source = as_source(anndata.AnnData(counts)[cells].X)
    assert isinstance(source, DiskSource)
    np.testing.assert_array_equal(source.margins.cell_total, np.ravel(screen.X[cells].sum(1)))


def test_a_lazy_csc_file_is_dealt_out_on_a_cluster_and_refused_without_one(client, screen, expected, tmp_path):
    anndata.AnnData(screen.X.tocsc()).write_zarr(tmp_path / "csc.zarr")
    counts = anndata.experimental.read_elem_lazy(zarr.open(tmp_path / "csc.zarr", mode="r")["X"])
    with pytest.raises(ValueError, match="save them again as CSR"):
        fitted(screen, counts)
    with client.as_current():
        assert len(as_source(counts)._chunks) == 3
        assert_same_fit(fitted(screen, counts), expected)
