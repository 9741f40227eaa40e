"""The scikit-learn style face of the solver."""

import warnings
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
from tqdm.auto import tqdm

from .._counts import CountSource, as_source
from .._kernels.blas import single_threaded
from . import arguments
from .checkpoint import Checkpoint
from .constrained import solver as constrained
from .parts import dispersion
from .parts.centring import Centring
from .parts.identify import Identified, identify
from .parts.masks import offset_of, spread
from .parts.mean import Mean
from .parts.parameters import TRACE_COLUMNS, Solution
from .parts.relatives import Relatives
from .parts.terms import Terms
from .screen import solver as screen
from .screen.groups import is_screen
from .screen.latent_step import supported
from .screen.states import n_probes
from .steps import start
from .steps.directions import directions
from .steps.penalties import Adaptive, Ridge

MAX_ITER = 100
#: Under the adaptive penalty the start's programs only set where the first sweep is taken, and this many will do.
_START_RANK = 4


class ConvergenceWarning(UserWarning):
    """A fit stopped at `max_iter` before its steps had become small."""


class RRGBM:
    """The reduced-rank generalized bilinear model of Kapner & Miller, on arrays.

    With features in rows, ``log E Y = XAᵀ + QΛRᵀZᵀ + XCZᵀ + UΣVᵀ``, plus ``(B₀ + XC₀)Z₀ᵀ`` for `Z_adjust` and any
    offset. No column is added: put the intercept in `Z` for the paper's model, or in `Z_adjust` to keep the features'
    baseline out of the factors.

    Parameters
    ----------
    n_rank
        N, the rank of ``B = QΛRᵀ``, from 0 to the number of columns of `Z`.
    n_latent
        M, the number of latent factors, or ``"auto"`` for as many as the counts support, up to 30.
    family
        ``"nb"`` for the negative binomial, or ``"poisson"``.
    penalty
        ``"adaptive"`` learns the priors from the data. Where `Z` compares groups of samples, it also allows for their
        chance differences in state, and adds specific effects ``SZᵀ``. A number is the precision of a ridge, and gives
        the paper's model exactly: 1.0 is the paper's value.
    max_iter
        The most rounds to take.
    tol
        Stop when a round expects to gain less than this share of the log-likelihood. By default a screen's fit
        stops when a round moves the estimates by a fifth of a standard error. Under a ridge, or with numbers alone as
        covariates, it goes on to 1e-6 if 50 rounds are enough for that.
    rng
        Seed or generator for rank selection, which uses these settings. A fit draws no random numbers.
    n_jobs
        Threads; all cores by default. The result does not depend on it.
    progress
        Whether to show a progress bar.

    Attributes
    ----------
    Q_, Lambda_, R_ : numpy.ndarray
        Features × N, the N singular values, and covariates × N.
    U_, Sigma_, V_ : numpy.ndarray
        Features × M, the M singular values, and samples × M.
    A_, C_ : numpy.ndarray
        Samples × K, and K × covariates.
    B_adjust_, C_adjust_ : numpy.ndarray
        B₀ and C₀, with one column for each of `Z_adjust`.
    feature_dispersion_, sample_dispersion_ : numpy.ndarray
        Their outer product is α in ``Var Y = μ + αμ²``. The samples' factor has mean 1; the features' is 0 for the
        Poisson. Features and samples without counts have zero rows everywhere, and a fitted mean of zero.
    trace_ : dict[str, numpy.ndarray]
        By round: `log_likelihood`, `change` (what is compared with `tol`) and `seconds`.
    tol_ : float
        What the last `change` was compared with.
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from rrgbm_sc import RRGBM
    >>> rng = np.random.default_rng(0)
    >>> Z = rng.normal(size=(200, 5))
    >>> Y = rng.poisson(np.exp(1 + 0.3 * np.outer(Z[:, 0], rng.normal(size=50))))
    >>> RRGBM(1, n_latent=0).fit(Y, Z, Z_adjust=np.ones((200, 1))).B_.shape
    (50, 5)
    """

    _relatives: Relatives | None = None

    def __init__(
        self,
        n_rank: int = 4,
        *,
        n_latent: int | Literal["auto"] = 2,
        family: Literal["nb", "poisson"] = "nb",
        penalty: Literal["adaptive"] | float = "adaptive",
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        rng: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.n_rank, self.n_latent = n_rank, n_latent
        self.family, self.penalty = family, penalty
        self.max_iter, self.tol = max_iter, tol
        self.rng, self.n_jobs, self.progress = rng, n_jobs, progress

    def fit(
        self,
        Y: Any,
        Z: Any,
        X: Any = None,
        *,
        Z_adjust: Any = None,
        offset: Any = None,
        targets: Any = None,
        init: "RRGBM | None" = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Self:
        """Estimate the model.

        Parameters
        ----------
        Y
            Counts, samples × features: dense or sparse, in memory, on disk or in Dask.
        Z
            Samples × covariates, dense or sparse. Where columns are linearly dependent, B is the shortest solution.
        X
            Features × K covariates; a column of ones by default.
        Z_adjust
            Sample covariates whose coefficients keep their full rank.
        offset
            Added to the log mean: one value per sample, a 1 × features row, or a samples × features matrix.
        targets
            For each column of `Z`, the position of the feature that it aims at, or -1. A specific effect there has a
            wider prior.
        init
            A fit to the same data with other ranks, to start from.
        checkpoint
            A file that is written after each round, and resumed from if it exists.

        Returns
        -------
        The estimator, fitted.
        """
        arguments.check_settings(self.n_rank, self.n_latent, self.family, self.penalty, self.max_iter, self.tol)
        arguments.check_seed(self.rng)
        counts = as_source(Y, self.n_jobs)
        n_cells, n_genes = counts.shape
        Z = arguments.design_matrix("Z", Z, n_cells, "samples")
        Z_adjust = np.zeros((n_cells, 0)) if Z_adjust is None else Z_adjust
        Z_adjust = arguments.design_matrix("Z_adjust", Z_adjust, n_cells, "samples")
        X = arguments.design_matrix("X", np.ones(n_genes) if X is None else X, n_genes, "features").toarray()
        offset = arguments.offset_matrix(offset, counts.shape)
        targets = arguments.target_positions(targets, Z.shape[1], n_genes)

        with single_threaded():
            cells, genes = counts.margins.cell_total > 0, counts.margins.gene_total > 0
            if not cells.any():
                raise ValueError("every count is zero, so there is nothing to fit")
            if not X.shape[1] or np.linalg.matrix_rank(X[genes]) < X.shape[1]:
                raise ValueError("the gene covariates (X) are linearly dependent over the genes with counts; drop one")
            counts = counts.select(cells=cells, genes=genes)
            centring = Centring(Z[cells], Z_adjust[cells])
            terms = Terms(centring.Z, centring.Z_adjust, X[genes], offset_of(offset, cells, genes), counts.margins)
            targets = np.where((targets >= 0) & genes[targets], np.cumsum(genes)[targets] - 1, -1)
            solution = self._solve(counts, terms, targets, init, checkpoint)
            fit = centring.undo(identify(solution.parameters, solution.specific, terms, self.n_rank))
            self._publish(solution, fit, cells, genes)

        by_cell = self.A_, Z, Z_adjust, self.V_ * self.Sigma_
        by_gene = X, self.Q_, self.U_, self.B_adjust_
        coefficients = self.C_, self.C_adjust_, (self.R_ * self.Lambda_).T
        self._mean = Mean.of(by_cell, by_gene, coefficients, self._specific, offset, (cells, genes))
        if not self.converged_:
            change = self.trace_["change"][-1]
            why = f"its last change was {change:.1e}, against tol={self.tol_:.1e}"
            warnings.warn(
                f"the fit did not converge in max_iter={self.max_iter} rounds: "
                f"{why if change >= self.tol_ else 'its effects or latent factors had not settled'}. "
                "Raise max_iter, or try other ranks",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    @property
    def B_(self) -> np.ndarray:
        """QΛRᵀ, features × covariates."""
        return (self.Q_ * self.Lambda_) @ self.R_.T

    @property
    def S_(self) -> np.ndarray:
        """The specific effects, as a dense features × covariates array. They are zero under a ridge."""
        return self._specific.dense()

    def predict(self) -> np.ndarray:
        """The fitted means, as a dense samples × features array."""
        if not hasattr(self, "_mean"):
            raise ValueError("this RRGBM has not been fitted; call fit first")
        return np.exp(self._mean.log_mean())

    def _relate(self, relatives: Relatives | None) -> None:
        """Tell later fits which columns of Z are contexts, doses or pairs."""
        if relatives is not None and self.penalty != "adaptive":
            raise ValueError(
                f"by, dose and pairs learn how much to shrink, and penalty={self.penalty!r} fixes that; leave the "
                "penalty out, or give each combination a label of its own"
            )
        self._relatives = relatives

    def _solve(
        self, counts: CountSource, terms: Terms, targets: np.ndarray, init: "RRGBM | None", path: Any
    ) -> Solution:
        N, automatic = min(self.n_rank, terms.covariate_rank), self.n_latent == "auto"
        M = arguments.most_latent(terms) if self.n_latent == "auto" else self.n_latent
        by_group = self.penalty == "adaptive" and (self._relatives is not None or is_screen(terms))
        arguments.check_ranks(self.n_rank, M, terms)
        arguments.check_memory(self.n_rank, M, terms, counts.n_jobs, by_group=by_group)
        solver: Any
        kind: type
        if by_group:
            relatives = self._relatives or Relatives.none(terms.Z.shape[1])
            solver, kind = screen.Solver(counts, terms, N, targets, relatives, prune=automatic), screen.State
        else:
            M = self._count_latent(counts, terms, N, M) if automatic else M
            penalty = Adaptive() if self.penalty == "adaptive" else Ridge(max(float(self.penalty), 1e-12))
            solver, kind = constrained.Solver(counts, terms, penalty), constrained.State
        seed = self.rng if isinstance(self.rng, int | np.integer) else None
        strength = self.penalty if self.penalty == "adaptive" else float(self.penalty)
        settings = tuple(map(str, (self.n_rank, self.n_latent, self.family, strength, seed, targets.tolist())))
        settings += tuple(part.tolist() for part in self._relatives or ())
        checkpoint = None if path is None else Checkpoint(path, counts.margins, terms, settings)
        state: Any = checkpoint.load(kind) if checkpoint else None
        done = 0 if state is None else len(state.trace)
        with tqdm(desc="Fitting", unit=" rounds", initial=done, **({} if self.progress else {"disable": True})) as bar:

            def after_round(state: Any) -> None:
                if checkpoint:
                    checkpoint.save(state)
                bar.set_postfix_str(f"change {state.trace[-1, 1]:.1e}", refresh=False)
                bar.update()

            if state is None:
                state = self._start(solver, counts, terms, N, M, init)
                if checkpoint:
                    checkpoint.save(state)
            solution = solver.solve(state, max_iter=self.max_iter, tol=self.tol, after_round=after_round)
            bar.set_postfix_str("converged" if solution.converged else "not converged", refresh=False)
            bar.update()
        self._state: Any = state
        self._parameters = solution.parameters
        return solution

    def _count_latent(self, counts: CountSource, terms: Terms, N: int, most: int) -> int:
        """A ridge gives every factor some weight, so it takes a fit under the adaptive penalty to count them."""
        other = RRGBM(N, n_latent="auto" if is_screen(terms) else most, family=self.family, max_iter=self.max_iter)
        p = other._solve(counts, terms, np.full(terms.Z.shape[1], -1), None, None).parameters
        return int(supported(p, counts.margins).sum())

    def _start(self, solver: Any, counts: CountSource, terms: Terms, N: int, M: int, init: "RRGBM | None") -> Any:
        if init is not None and not _continues(init, terms, self.family):
            raise ValueError("init must be an RRGBM fitted to the same counts and covariates, with the same family")
        by_group = isinstance(solver, screen.Solver)
        goes_on = init is not None and isinstance(init._state, screen.State) == by_group
        if by_group:
            N = 0 if goes_on else min(N, _START_RANK)
        found: Any = getattr(init, "_directions", None)
        if not goes_on or found.R.shape[1] < N or found.V.shape[1] < M:
            found = directions(counts, terms, N, M, n_probes(terms, M) * by_group)
        self._directions = found
        if init is None:
            return solver.cold(start.cold(found, counts, terms, N, M, self.family), found.further)
        if not goes_on:
            return solver.cold(start.warm(init._parameters, found, terms, N, M), found.further)
        return solver.warm(init._state, start.warm(init._state.parameters, found, terms, N, M))

    def _publish(self, solution: Solution, fit: Identified, cells: np.ndarray, genes: np.ndarray) -> None:
        p = solution.parameters
        self.Q_, self.Lambda_, self.R_ = spread(fit.Q, genes), fit.Lambda, fit.R
        self.U_, self.Sigma_, self.V_ = spread(fit.U, genes), fit.Sigma, spread(fit.V, cells)
        self.A_, self.C_ = spread(fit.A, cells), fit.C
        self.B_adjust_, self.C_adjust_ = spread(fit.B_adjust, genes), fit.C_adjust
        self._specific, self._states = fit.specific.among(genes), spread(solution.states, genes)
        self._predictions = solution.predictions
        by_gene, by_cell = dispersion.factors(p) if p.s.size else (np.zeros(len(fit.Q)), np.ones(len(fit.A)))
        self.feature_dispersion_ = spread(by_gene * by_cell.mean(), genes)
        self.sample_dispersion_ = spread(by_cell / by_cell.mean(), cells, fill=1.0)
        self.trace_ = dict(zip(TRACE_COLUMNS, solution.trace.T.copy(), strict=True))
        self.n_iter_, self.converged_, self.tol_ = len(solution.trace), solution.converged, solution.tol


def _continues(init: RRGBM, terms: Terms, family: str) -> bool:
    p = getattr(init, "_parameters", None)
    return (
        p is not None
        and init.family == family
        and (p.n_dense, len(p.R), p.depth.shape)
        == (terms.dense.shape[1], terms.Z.shape[1], (terms.n_cells, terms.X.shape[1]))
        and p.batches.shape == (len(terms.batch_columns), terms.n_genes)
    )
