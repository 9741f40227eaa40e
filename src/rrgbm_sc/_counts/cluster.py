"""Counts in a Dask array. They stay on the workers, and only parameters and sums travel."""

import pickle
import sys
import warnings
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .blocks import BLOCK_CELLS, Chunk, Partial, Rows, Work, combine, rows_of, sweep_chunk
from .disk import STORED_BY_GENE, DiskSource
from .source import CountSource, Transform, bounds_after

#: Counts that are chunked by gene are dealt out in at most this many runs of cells.
_MOST_RUNS = 128


def of_dask_array(array: Any, n_jobs: int | None) -> CountSource:
    """On the active cluster if there is one. Otherwise the chunks are computed here, again on each sweep."""
    import dask.array

    if array.ndim != 2 or np.isnan(array.shape).any():
        raise ValueError(f"the counts must be a cells × genes array of known shape, not {array.shape}")
    pieces, edges = array.to_delayed(), np.cumsum([0, *array.chunks[0]])
    client = _active_client()
    if len(pieces) == 1 and getattr(dask.array.utils.meta_from_array(array), "format", None) == "csc":
        # Every run of cells needs the whole file, which only a cluster reads just once.
        if client is None:
            raise ValueError(STORED_BY_GENE)
        step = max(BLOCK_CELLS, -(-array.shape[0] // _MOST_RUNS))
        edges = np.append(np.arange(0, array.shape[0], step), array.shape[0])
        by_cell = [piece.tocsr() for piece in pieces[0]]
        pieces = np.empty((len(edges) - 1, len(by_cell)), object)
        for run, column in np.ndindex(pieces.shape):
            pieces[run, column] = by_cell[column][int(edges[run]) : int(edges[run + 1])]
    # Runs of short chunks are joined, and so are the chunks along the genes.
    cuts = [0]
    for k in range(1, len(edges)):
        if edges[k] - edges[cuts[-1]] >= BLOCK_CELLS or k == len(edges) - 1:
            cuts.append(k)
    chunks = [dask.delayed(_assemble)(pieces[a:b].tolist()) for a, b in pairwise(cuts)]
    if client is None:
        return DiskSource(lambda k: chunks[k].compute(scheduler="synchronous"), edges[cuts], array.shape[1], n_jobs)
    _import_on_workers(client)
    return ClusterSource(client, client.compute(chunks), edges[cuts], array.shape[1], n_jobs)


class ClusterSource(CountSource):
    """Chunk k is the future `chunks[k]`, which the scheduler makes again if its worker is lost."""

    def __init__(self, client: Any, chunks: list[Any], bounds: np.ndarray, n_genes: int, n_jobs: int | None) -> None:
        super().__init__((bounds[-1], n_genes), n_jobs)
        self._client, self._chunks, self._bounds = client, chunks, bounds

    def sweep(self, work: Work, *per_cell: Any, groups: np.ndarray | None = None) -> Partial:
        shared = self._share(work)
        pending = []
        for k in np.flatnonzero(np.diff(self._bounds)):
            span = slice(self._bounds[k], self._bounds[k + 1])
            own = pickle.dumps(rows_of([groups, *per_cell], span))
            pending.append((span, self._client.submit(_sweep, self._chunks[k], shared, own, pure=False)))

        def finished() -> Iterator[tuple[slice, Partial]]:
            while pending:
                span, future = pending.pop(0)
                yield span, future.result()

        try:
            return combine(finished(), self.shape[0])
        finally:
            self._client.cancel([future for _, future in pending])

    def _transformed(self, transform: Transform, cells: np.ndarray, n_genes: int) -> CountSource:
        shared = self._share(transform)
        chunks = [
            self._client.submit(_transform, shared, chunk, int(start), pure=False)
            for chunk, start in zip(self._chunks, self._bounds, strict=False)
        ]
        return ClusterSource(self._client, chunks, bounds_after(self._bounds, cells), n_genes, self.n_jobs)

    def _share(self, value: Any) -> Any:
        """Send a value as the result of a task. Unlike scattered data, it then survives the loss of a worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(pickle.loads, pickle.dumps(value), pure=False)


def _active_client() -> Any:
    # Nobody can have started a client without importing its package.
    try:
        return sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):
        return None


def _import_on_workers(client: Any) -> None:
    """Have each worker, also one that joins later, import all that a task can need before it gets any.

    A worker unpickles in one thread while it computes in others, and two threads that import a package can deadlock.
    """
    from distributed import WorkerPlugin

    class Imports(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            import_module("rrgbm_sc.tl")
            import_module("rrgbm_sc._counts.cluster")

    client.register_plugin(Imports(), name="rrgbm-sc")


def _assemble(pieces: list[list[Any]]) -> Chunk:
    if len(pieces) == len(pieces[0]) == 1:
        return Chunk.of(pieces[0][0])
    return Chunk.of(sp.vstack([sp.hstack([Chunk.of(piece).matrix() for piece in row], "csr") for row in pieces], "csr"))


def _transform(transform: Transform, chunk: Chunk, start: int) -> Chunk:
    return transform(chunk, start)


def _sweep(chunk: Chunk, work: Work, packed: bytes) -> Partial:
    groups, *per_cell = pickle.loads(packed)
    parts = list(sweep_chunk(chunk, work, per_cell, groups, None))
    total = combine(parts, chunk.n_cells)
    sums = list(total.sums)
    for k, term in enumerate(parts[0][1].sums):
        if isinstance(term, Rows):
            touched = np.unique(np.concatenate([part.sums[k].index for _, part in parts]))
            sums[k] = Rows(touched, sums[k][touched], term.n_rows)
    return Partial(tuple(sums), total.cells)
