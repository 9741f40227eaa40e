"""Time, peak memory, rounds and error of `tl.fit`, beside other methods in the same run.

    make bench                                   # every case but the million cells
    python -m benchmarks.fit paper batches       # chosen cases

The pipeline is what users run otherwise: normalize_total, log1p, 2,000 highly variable genes and 50 components of PCA.
Each measurement runs in a process of its own, under a cap on time and memory. Times are the least of a few repeats.
The cases paper, real, seeds, auto and selection need RRGBM_TEST_DATA. The exit code is 1 if a measurement failed.
"""

import os
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from . import baseline, methods
from .methods import fitting, pipeline, selecting
from .run import Run, parser_for
from .screens import PAPER, Screens

MODEST = {"n_cells": 3000, "n_genes": 2000, "n_perturbations": 30, "counts_per_cell": 4000, "n_batches": 1}
ZHAO_MOST_RANK = 9  # ten samples, whose effects sum to zero


class Timing(Run):
    def __init__(self, folder, small, baseline_python):
        super().__init__(small)
        self.screens, self.baseline_python = Screens(folder, small), baseline_python

    def settings(self, repeats):
        return {"repeats": 1, "warm_up": False} if self.small else {"repeats": repeats}

    def fit(self, name, path, *, repeats=1, process=None, **options):
        return self.measure(name, partial(methods.fit, path, **self.settings(repeats) | options), **process or {})

    def compare(self, path, contenders, *, repeats):
        task = partial(methods.compare, path, contenders, **self.settings(repeats))
        return self.measure_each(contenders, task, cap_seconds=1800)


def paper(run):
    print("  error is against the cells that respond, which are about two thirds of a target's cells")
    path = run.screens.hard()
    n_rank, n_latent = (5, 3) if run.small else (20, 10)
    contenders = {
        "tl.fit": fitting,
        "the pipeline": pipeline,
        f"tl.fit, n_rank={n_rank}, n_latent={n_latent}": partial(fitting, n_rank=n_rank, n_latent=n_latent),
        "tl.fit, one thread": partial(fitting, n_jobs=1),
    }
    fit, reference, large, single = run.compare(path, contenders, repeats=5)
    with tempfile.TemporaryDirectory() as cache:
        first = run.fit("tl.fit, compiling", path, warm_up=False, process={"environment": {"NUMBA_CACHE_DIR": cache}})
    floor = run.measure("one float32 exp per entry", partial(methods.floor, path))
    run.verdict("defaults against the pipeline", fit["seconds"] / reference["seconds"], most=1.0)
    run.verdict("the larger model against the pipeline", large["seconds"] / reference["seconds"], most=4.0)
    run.verdict("added memory against the matrix", fit["added_gb"] / (path.stat().st_size / 1e9), most=2.0)
    run.verdict("all threads against one", single["seconds"] / fit["seconds"], least=1.6)
    run.verdict("first call against the pipeline", first["seconds"] / reference["seconds"], most=3.0)
    run.verdict("a sweep against the floor", fit["per_round"] / 2 / floor["seconds"])


def real(run):
    print(f"  Zhao has one drug, so its samples are the covariates. They allow a rank of {ZHAO_MOST_RANK} at most.")
    python = None if run.small else run.baseline_python or baseline.install()
    speeds, rounds = [], []
    for study in ("Papalexi", "Rodriguez", "Datlinger", "Zhao"):
        path = run.screens.real(study)
        for rank in (2,) if run.small else (4, ZHAO_MOST_RANK if study == "Zhao" else 16):
            name = f"{study}, rank {rank}"
            contenders = {name: partial(fitting, n_rank=rank), f"{study}, the pipeline": pipeline}
            fit, reference = run.compare(path, contenders, repeats=2)
            run.verdict("time against the pipeline", fit["seconds"] / reference["seconds"])
            rounds.append(fit["rounds"])
            if python:
                old = run.fit(f"{name}, {baseline.RELEASE}", path, repeats=2, n_rank=rank, process={"python": python})
                speeds.append(old["seconds"] / fit["seconds"])
                run.verdict(f"speed against {baseline.RELEASE}", speeds[-1])
    if python:
        run.verdict("geometric mean of the speeds", np.exp(np.log(speeds).mean()), least=2)
        run.verdict("the least speed", np.min(speeds), least=1)
    run.verdict("the most rounds", np.max(rounds), most=20)


def ranks(run):
    few, many = (2, 4) if run.small else (10, 40)
    # Factors that the counts do not support would shrink to nothing, and might then cost less.
    path = run.screens.simulated(**PAPER | {"n_perturbations": 100}, n_rank=many, active_fraction=1)
    low, high = run.compare(path, {f"n_rank={n}": partial(fitting, n_rank=n) for n in (few, many)}, repeats=2)
    run.verdict("time per round", high["per_round"] / low["per_round"], most=4)


def seeds(run):
    for study, most in (("Papalexi", 0.02), ("Rodriguez", 0.02), ("Datlinger", 0.15)):
        figures = run.measure(study, partial(methods.seed_difference, run.screens.real(study)))
        run.verdict("largest relative difference of effects", figures["difference"], most=most)


def auto(run):
    paths = {"the paper's size": run.screens.hard()} | {s: run.screens.real(s) for s in ("Papalexi", "Rodriguez")}
    for name, path in paths.items():
        contenders = {name: fitting, f'{name}, n_rank="auto"': partial(fitting, n_rank="auto", **run.brief)}
        default, chosen = run.compare(path, contenders, repeats=2)
        run.verdict("in default fits", chosen["seconds"] / default["seconds"], most=5)


def selection(run):
    tried = range(3 if run.small else 11)
    ways = {
        f"select_rank, {way}": partial(selecting, ranks=tried, method=way, **run.brief) for way in ("thinning", "cells")
    }
    default, *results = run.compare(run.screens.simulated(**PAPER), {"tl.fit": fitting} | ways, repeats=2)
    for name, figures in zip(ways, results, strict=True):
        run.verdict(f"{name}, ranks 0 to {tried[-1]}, in default fits", figures["seconds"] / default["seconds"])


def literal(run):
    path = run.screens.simulated(**MODEST)
    for family, least in (("nb", 50), ("poisson", 15)):
        fit = run.fit(f"tl.fit, {family}", path, repeats=5, family=family)
        reference = run.measure(f"literal algorithm, {family}", partial(methods.literal, path, family=family))
        speed = reference["seconds"] / fit["seconds"]
        run.verdict(f"speed against the literal algorithm, {family}", speed, least=least)


def peers(run):
    path = run.screens.simulated(**MODEST | {"n_cells": 1000, "n_genes": 500, "n_perturbations": 10})
    run.fit("tl.fit", path)
    for package, method in (("glmpca", methods.glmpca), ("pydeseq2", methods.pydeseq2)):
        if find_spec(package):
            run.measure(package, partial(method, path), cap_seconds=120)
        else:
            print(f"  {package} is skipped: the bench extra installs it")


def _per_round(run, argument, few, many, most):
    results = [
        run.fit(f"{argument}={value}", run.screens.simulated(**PAPER | {argument: value}), repeats=2)
        for value in (few, many)
    ]
    run.verdict("time per round", results[1]["per_round"] / results[0]["per_round"], most=most)


def covariates(run):
    _per_round(run, "n_perturbations", 10, 1000, 1.3)


def batches(run):
    _per_round(run, "n_batches", 3, 200, 1.5)


def cells(run):
    size = PAPER | {"n_genes": 8000, "counts_per_cell": 4000}
    few, many = (
        run.fit(f"{n:,} cells", run.screens.simulated(**size | {"n_cells": n}), repeats=2) for n in (10_000, 100_000)
    )
    run.verdict("time for ten times the cells", many["seconds"] / few["seconds"], most=11)


def disk(run):
    path = run.screens.simulated(n_cells=250_000, n_genes=8000, n_perturbations=2000, counts_per_cell=4000, n_batches=3)
    in_memory = run.fit("in memory", path)
    on_disk = run.fit("from disk", path, backed=True)
    run.verdict("peak GB from disk", on_disk["peak_gb"], most=2.0)
    run.verdict("time against in memory", on_disk["seconds"] / in_memory["seconds"], most=2.0)


def dask(run):
    path = run.screens.simulated(**PAPER | {"n_genes": 8000, "counts_per_cell": 4000, "n_cells": 100_000})
    run.fit("threads", path)
    settings = {"repeats": 1, "processes": False} if run.small else {"repeats": 2}
    run.measure("a local cluster", partial(methods.fit_on_cluster, path, **settings))


def million(run):
    size = {"n_cells": 1_000_000, "n_genes": 8000, "n_perturbations": 5000, "counts_per_cell": 4000, "n_batches": 3}
    on_disk = run.fit("from disk", run.screens.simulated(**size), backed=True, process={"cap_seconds": 3600})
    run.verdict("peak GB", on_disk["peak_gb"], most=2.5)


CASES = {
    case.__name__: case
    for case in (
        *(paper, real, ranks, seeds, auto, selection, literal, peers),
        *(covariates, batches, cells, dask, disk, million),
    )
}


def main(argv=None):
    parser = parser_for(CASES, __doc__)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the screens for later runs")
    parser.add_argument(
        "--baseline-python",
        type=Path,
        metavar="PATH",
        help=f"a Python that has release {baseline.RELEASE}; by default one is made under build/",
    )
    arguments = parser.parse_args(argv)
    if arguments.baseline_python and not arguments.baseline_python.is_file():
        parser.error(f"--baseline-python: {arguments.baseline_python} is not a file; name the environment's bin/python")
    names = arguments.cases or [name for name in CASES if arguments.small or name != "million"]
    print(f"{os.cpu_count()} cores. error is |estimate - truth| / |truth| of the shared effects; memory is resident.")
    with tempfile.TemporaryDirectory() as scratch:
        run = Timing(arguments.keep or Path(scratch), arguments.small, arguments.baseline_python)
        return run.cases({name: CASES[name] for name in names})


if __name__ == "__main__":
    sys.exit(main())
