"""The front door: a regression model, to fit or to sample."""

import inspect
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from pymc_star.core.transformations import Transformation
from pymc_star.data.columns.aliases import ColumnLike, IdentifiersLike, TableLike
from pymc_star.data.columns.response import Band, Code
from pymc_star.data.reading.assembly import read_arrays, read_table
from pymc_star.data.reading.options import Options
from pymc_star.estimation.exposure import warn_of_exposure
from pymc_star.frequentist.fit import Fit
from pymc_star.frequentist.fit_methods import fit_model
from pymc_star.frequentist.smooth_notes import warn_of_smooths
from pymc_star.survey.replicates import ReplicateWeights

if TYPE_CHECKING:
    import pymc as pm

    from pymc_star.bayesian.posterior import Posterior


class Regression:
    """A STAR regression of a count on the terms of a formula.

    STAR stands for simultaneous transformation and rounding. A latent variable z is normal about
    the linear predictor, and the count j is seen when g(j) <= z < g(j + 1). The increasing curve g
    gives the counts their zeros, their heaps and their pile at a bound.

    An option with a value for each row takes the name of a column, or an array that is matched by
    position. Rows with a missing value in anything that is used are dropped, and the summary says
    how many.

    Parameters
    ----------
    formula : str
        As in `"days ~ age + s(bmi) + C(site)"`, as formulaic writes it. It may have smooths
        `s(...)`, terms `offset(...)`, and group terms such as `(1 | id)`, `(1 + t | id)`,
        `(t || id)` or `(1 | clinic/id)`.
    data : table
        A pandas or Polars DataFrame, an Arrow table, or a dict of columns. It is never changed.
    transformation : str or Transformation
        How g is found. Prefer `"joint"`, which estimates a flexible g together with the
        coefficients. The default, `"np"`, is the method of Kowal and Wu: it reads g off the
        distribution of the counts, and understates the coefficient of a strong predictor.
        `"pois"` and `"neg-bin"` read g off those distributions. `"box-cox"` estimates one power,
        and `"identity"`, `"sqrt"` and `"log"` fix it. A `Transformation` is held fixed.
    y_max : int, optional
        The largest possible count, or a top code such as "30 or more". With 1 the model is probit.
    offset : str or array, optional
        It is added to the latent mean. A log exposure belongs here only under `"log"`.
    sampling_weights : str or array, optional
        Inverse probabilities of selection. They give a pseudo-likelihood with sandwich errors.
    frequency_weights : str or array, optional
        How many times each row occurs.
    precision_weights : str or array, optional
        The latent SD of a row is sigma / sqrt(weight), after scaling the weights to mean 1.
    strata, cluster : str, list of str or array, optional
        The survey design, in which clusters (primary sampling units, or PSUs) are nested in
        strata. `cluster` alone gives cluster-robust errors. Several columns stand for their
        combinations, and not for two-way clustering.
    subpopulation : str or array, optional
        True for the rows to analyse. The others still count in the design.
    lonely_psu : {"raise", "adjust", "average", "certainty"}
        What a stratum with one PSU adds to the variance: its distance from the grand mean, the
        average of the other strata, or nothing. The default refuses such a stratum.
    missing_codes : list, optional
        Values of the response that mean missing, such as `[77, 99]`.
    recode : dict, optional
        Values or labels of the response to replace first, such as `{88: 0}` for BRFSS. A pair is a
        band of counts, as in `{"3 to 5 days": (3, 5), "30 or more": (30, np.inf)}`.
    y_min : int
        The smallest possible count, whose cell is open below.
    sigma : str, optional
        A formula such as `"~ sex + age"`: a row's latent SD is sigma exp(w'gamma).
    hurdle : str or True, optional
        A formula for a probit model of whether the count is above 0, or True for the terms of the
        main formula. The positive counts are then STAR with `y_min=1`.
    fpc : str, number or array, optional
        The number of PSUs in the population of each row's stratum, or the sampling fraction.
    replicate_weights : ReplicateWeights, optional
        They take the place of `strata` and `cluster`, and need `sampling_weights`.
    group_weights : str, number or array, optional
        With one grouping, each group's own sampling weight. It is needed where `sampling_weights`
        vary within groups. Pass 1 if the groups were not sampled.
    y_upper : str or array, optional
        Each count lies from the response to this value, both included. `np.inf` means "or more".
    out_of : str or array, optional
        The number that each count is out of, such as the days followed. Predictions are out of each
        row's number, which `at=` can set. `y_max` is by default the largest. Like bands, this needs
        a `transformation` other than `"np"`, `"pois"` and `"neg-bin"`.
    context : dict, optional
        The functions and constants that the formulas may use by name. The default is the variables
        of the calling code, so a wrapper around this class should pass its own caller's.

    Raises
    ------
    ValueError
        If the data or an option cannot be used. The message names the column and the remedy.

    References
    ----------
    Kowal, D. R. and Wu, B. (2023). Semiparametric count data regression for self-reported mental
    health. Biometrics 79, 1520-1533.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_star as star
    >>> data = pd.read_csv("examples/survey.csv")
    >>> star.Regression("days ~ age + sex", data, y_max=30, transformation="joint")
    <STAR regression of days ~ age + sex: 1,200 observations>
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        transformation: str | Transformation = "np",
        y_max: float | None = None,
        offset: ColumnLike | None = None,
        sampling_weights: ColumnLike | None = None,
        frequency_weights: ColumnLike | None = None,
        precision_weights: ColumnLike | None = None,
        strata: IdentifiersLike | None = None,
        cluster: IdentifiersLike | None = None,
        subpopulation: ColumnLike | None = None,
        lonely_psu: str = "raise",
        missing_codes: Code | Iterable[Code] | None = None,
        recode: Mapping[Any, float | Band | None] | None = None,
        y_min: int = 0,
        sigma: str | None = None,
        hurdle: str | bool | None = None,
        fpc: ColumnLike | None = None,
        replicate_weights: ReplicateWeights | None = None,
        group_weights: ColumnLike | None = None,
        y_upper: ColumnLike | None = None,
        out_of: ColumnLike | None = None,
        context: Mapping[str, object] | None = None,
    ) -> None:
        options = Options(
            transformation=transformation,
            y_max=y_max,
            offset=offset,
            sampling_weights=sampling_weights,
            frequency_weights=frequency_weights,
            precision_weights=precision_weights,
            strata=strata,
            cluster=cluster,
            subpopulation=subpopulation,
            lonely_psu=lonely_psu,
            missing_codes=missing_codes,
            recode=recode,
            y_min=y_min,
            sigma=sigma,
            hurdle=hurdle,
            fpc=fpc,
            replicate_weights=replicate_weights,
            group_weights=group_weights,
            y_upper=y_upper,
            out_of=out_of,
        )
        scope = _variables_of_caller() if context is None else context
        self._transformation = transformation
        self._data = read_table(formula, data, scope, options)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        X: ArrayLike | TableLike,
        *,
        transformation: str | Transformation = "np",
        y_max: float | None = None,
        offset: ColumnLike | None = None,
        sampling_weights: ColumnLike | None = None,
        frequency_weights: ColumnLike | None = None,
        precision_weights: ColumnLike | None = None,
        strata: IdentifiersLike | None = None,
        cluster: IdentifiersLike | None = None,
        subpopulation: ColumnLike | None = None,
        lonely_psu: str = "raise",
        missing_codes: Code | Iterable[Code] | None = None,
        recode: Mapping[Any, float | Band | None] | None = None,
        y_min: int = 0,
        sigma: str | None = None,
        hurdle: str | bool | None = None,
        fpc: ColumnLike | None = None,
        replicate_weights: ReplicateWeights | None = None,
        group_weights: ColumnLike | None = None,
        y_upper: ColumnLike | None = None,
        out_of: ColumnLike | None = None,
    ) -> "Regression":
        """Make a model of `y` on the columns of `X` as they are, with no intercept added.

        Parameters
        ----------
        y : array of shape (rows,)
            The counts.
        X : array or table of shape (rows, columns)
            The design matrix. One of float64 that is over 64 MB is not copied, so leave it
            unchanged while you use the model and its results.
        transformation, y_max, y_min, y_upper, out_of, offset, subpopulation, missing_codes, recode
            As for `Regression`.
        sampling_weights, frequency_weights, precision_weights
            As for `Regression`.
        strata, cluster, lonely_psu, fpc, replicate_weights
            The survey design, as for `Regression`.
        hurdle : bool, optional
            Whether the zeros have a probit model on the columns of `X`.
        sigma, group_weights
            These need a formula, so they are refused.

        Returns
        -------
        Regression
            Its results take new rows as a matrix like `X`.
        """
        options = Options(
            transformation=transformation,
            y_max=y_max,
            offset=offset,
            sampling_weights=sampling_weights,
            frequency_weights=frequency_weights,
            precision_weights=precision_weights,
            strata=strata,
            cluster=cluster,
            subpopulation=subpopulation,
            lonely_psu=lonely_psu,
            missing_codes=missing_codes,
            recode=recode,
            y_min=y_min,
            sigma=sigma,
            hurdle=hurdle,
            fpc=fpc,
            replicate_weights=replicate_weights,
            group_weights=group_weights,
            y_upper=y_upper,
            out_of=out_of,
        )
        model = cls.__new__(cls)
        model._transformation = transformation
        model._data = read_arrays(y, X, options)
        return model

    def __repr__(self) -> str:
        data = self._data
        return f"<STAR regression of {data.description}: {data.nobs:,} observations>"

    def fit(
        self, method: Literal["newton", "em", "map"] = "newton", *, max_iter: int | None = None
    ) -> Fit:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"newton", "em", "map"}
            Newton's method always runs, and is all that an analysis needs. The other two then find
            the same maximum again from a fresh start, for comparison: the EM algorithm of Kowal
            and Wu, which records `llf_trace`, and `pm.find_MAP` on the PyMC model with flat priors.
        max_iter : int, optional
            The most iterations. A fit that needs more warns, and has `converged` false.

        Returns
        -------
        Fit
            The estimates, with their tests, margins, effects and predictions.

        Raises
        ------
        ValueError
            If a coefficient or a variance is not identified, or the likelihood has no maximum.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_star as star
        >>> data = pd.read_csv("examples/survey.csv")
        >>> fit = star.Regression("days ~ age + sex", data, y_max=30, transformation="joint").fit()
        >>> fit.terms, fit.converged
        (['age', 'sex'], True)
        """
        warn_of_exposure(self._data, self._transformation)
        if method != "map":
            state = fit_model(self._data, self._transformation, method, max_iter)
            warn_of_smooths(state)
            return Fit(state)
        from pymc_star.bayesian.entry import fit_map

        return Fit(fit_model(self._data, self._transformation, method, max_iter, fit_map))

    def to_pymc(
        self, *, prior: str = "default", priors: Mapping[str, Any] | None = None
    ) -> "pm.Model":
        """Build the PyMC model that `sample` samples, to inspect or to extend.

        Parameters
        ----------
        prior, priors
            The priors, as for `sample`.

        Returns
        -------
        pymc.Model
            It holds its data in `pm.Data`, which `pymc_data` gives for new rows.
        """
        from pymc_star.bayesian.entry import pymc_model

        return pymc_model(self._data, self._transformation, prior, priors)

    def pymc_data(
        self, data: TableLike | ArrayLike, *, offset: ColumnLike | None = None
    ) -> dict[str, Any]:
        """Code new rows for `pm.set_data` in the model of `to_pymc`.

        Parameters
        ----------
        data : table
            The new rows. After `from_arrays` it is a matrix like X.
        offset : str or array, optional
            The offsets of the new rows, as for `predict`.

        Returns
        -------
        dict
            `"X"` is the rows' design matrix. If `data` has no response, `"y_data"` holds a
            placeholder, which prediction ignores. A model with bands also has `"y_upper"`, the
            upper ends, and one with `out_of=` has `"out_of"`, each row's number.
        """
        from pymc_star.bayesian.entry import new_data

        return new_data(self._data, data, offset)

    def sample(
        self,
        draws: int = 1000,
        *,
        method: str = "nuts",
        prior: str = "default",
        priors: Mapping[str, Any] | None = None,
        pointwise: bool | None = None,
        **options: Any,
    ) -> "Posterior":
        """Sample the posterior of the model that `fit` maximises.

        Parameters
        ----------
        draws : int
            The number of draws in each chain.
        method : {"nuts", "independence"}
            `"independence"` samples the same posterior by Metropolis-Hastings from a fitted
            proposal, with no compiling. It serves the first three priors, without group terms.
        prior : str
            For the coefficients: `"default"`, `"flat"`, `"g-prior"`, `"ridge"` or `"horseshoe"`.
            All ignore the units of the predictors. The last two allow more coefficients than rows.
        priors : dict, optional
            PyMC distributions for single terms or coefficients, `"sigma"` or `"lam"`, in the units
            of the results, as in `{"age": pm.Normal.dist(0, 0.1)}`.
        pointwise : bool, optional
            Whether `post.idata` holds the pointwise log-likelihood and predictive draws. By
            default it does if each has at most 100 million entries.
        **options
            For `pm.sample`: `tune`, `chains` (4 by default), `random_seed`, `progressbar` and so
            on. The sampler is nutpie where that is installed. `"independence"` takes just these.

        Returns
        -------
        Posterior
            The draws, with their margins, effects and predictions. Its `idata` is for ArviZ.

        Warns
        -----
        UserWarning
            If the chains have diverged or have not mixed.

        References
        ----------
        Kowal, D. R. and Canale, A. (2020). Simultaneous transformation and rounding (STAR) models
        for integer-valued data. Electronic Journal of Statistics 14, 1744-1772.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_star as star
        >>> data = pd.read_csv("examples/survey.csv")
        >>> model = star.Regression("days ~ age", data, y_max=30, transformation="sqrt")
        >>> posterior = model.sample(method="independence", random_seed=1)
        >>> print(posterior.params["age"].round(1))
        -0.1
        """
        warn_of_exposure(self._data, self._transformation)
        from pymc_star.bayesian.entry import sample_posterior

        return sample_posterior(
            self._data,
            self._transformation,
            draws=draws,
            method=method,
            prior=prior,
            priors=priors,
            pointwise=pointwise,
            options=options,
        )


def _variables_of_caller() -> Mapping[str, object]:
    """Return the variables of the code that called the function which calls this one."""
    frame = inspect.currentframe()
    for _ in range(2):
        assert frame is not None
        frame = frame.f_back
    assert frame is not None
    return ChainMap(frame.f_locals, frame.f_globals)
