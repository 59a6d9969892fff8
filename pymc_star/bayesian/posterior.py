"""The result of sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.bayesian.trace_records import idata_from, idata_record
from pymc_star.core.common import Array, check_probability, progress
from pymc_star.core.predictive import spread
from pymc_star.data.dataset import Dataset
from pymc_star.distribution.compat import groups_of
from pymc_star.estimation.families import Family
from pymc_star.estimation.joint_family import JointFamily
from pymc_star.estimation.records import family_from, family_record
from pymc_star.results.base import Intervals, Parameters, Results, identity
from pymc_star.results.summary import Summary, data_facts, describe_transformation, number
from pymc_star.storage.records import dataset_from, dataset_record


class Draws(NamedTuple):
    """What the sampler found, with the chains end to end."""

    beta: Array
    sigma: Array
    shape: Array
    chains: int
    divergences: int
    convergence: dict[str, Array]  # by variable: R-hat, bulk ESS and tail ESS of each element
    priors: dict[str, str]


def _summarise(values: Array, level: float) -> Intervals:
    lower, upper = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return Intervals(values.mean(axis=0), values.std(axis=0, ddof=1), lower, upper)


class Posterior(Results):
    """A posterior, as `Regression.sample` returns it.

    Predictions, effects and checks average over at most 1,000 evenly spaced draws.

    Attributes
    ----------
    idata : InferenceData or DataTree
        What the installed ArviZ expects, with `beta` over the dimension `coef`, `sigma`, and `lam`
        and `cutpoints` where they are sampled. The response is `y`.
    """

    def __init__(self, data: Dataset, family: Family, draws: Draws, idata: Any) -> None:
        self._data, self._family, self._draws, self.idata = data, family, draws, idata
        self._n_draws = len(draws.sigma)

    def __repr__(self) -> str:
        return f"<STAR posterior of {self._data.description}: {self._n_draws:,} draws>"

    def _draw(self, i: int) -> Parameters:
        g = self._family.transformation(self._draws.shape[i])
        return Parameters(self._draws.beta[i], self._draws.sigma[i], g)

    def _intervals(
        self,
        function: Callable[[Parameters], Array],
        level: float,
        back: Callable[[Array], Array] = identity,
    ) -> Intervals:
        chosen = progress(spread(self._n_draws), "Posterior draws")
        return _summarise(np.array([back(function(self._draw(i))) for i in chosen]), level)

    @property
    def params(self) -> pd.Series:
        """The posterior means of the coefficients."""
        return pd.Series(self._draws.beta.mean(axis=0), self._data.encoder.columns)

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means (`estimate`), SDs (`std_error`) and equal-tailed intervals."""
        check_probability("level", level)
        found = _summarise(self._draws.beta, level)
        return pd.DataFrame(found._asdict(), self._data.encoder.columns)

    def _worst(self) -> tuple[float, float]:
        """The largest R-hat and the smallest bulk ESS."""
        table = np.vstack(list(self._draws.convergence.values()) or [np.full(3, np.nan)])
        return float(table[:, 0].max()), float(table[:, 1].min())

    def _alerts(self) -> list[str]:
        (r_hat, ess), draws, alerts = self._worst(), self._draws, []
        if draws.divergences:
            alerts.append(
                f"There were {draws.divergences:,} divergences, so the posterior may be biased. "
                "Raise target_accept, or use more informative priors."
            )
        if r_hat > 1.01 or not ess >= 100 * draws.chains:
            alerts.append(
                f"The chains have not mixed well enough (largest R-hat {r_hat:.3f}, smallest bulk "
                f"ESS {ess:.0f}). Raise draws and tune."
            )
        return alerts

    def summary(self, level: float = 0.95) -> Summary:
        """The model, the priors, the estimates and the sampler's diagnostics."""
        check_probability("level", level)
        data, draws, family = self._data, self._draws, self._family
        blocks = []
        for name, values, labels in (
            ("beta", draws.beta, data.encoder.columns),
            ("sigma", draws.sigma[:, None], ["sigma"]),
            ("lam", draws.shape[:, :1], ["lam"]),
        ):
            if name in draws.convergence:
                numbers = np.column_stack([*_summarise(values, level), draws.convergence[name]])
                columns = ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
                blocks.append(pd.DataFrame(numbers, labels, columns))

        facts = data_facts(data)
        facts["Transformation"] = describe_transformation(self._draw(0).g, data)
        if family.size:
            name = family.description if isinstance(family, JointFamily) else "box-cox"
            facts["Transformation"] = f"{name}, sampled"
        if "sigma" not in draws.convergence:
            facts["Sigma"] = f"{number(draws.sigma[0])} (held fixed, to set the scale)"
        r_hat, ess = self._worst()
        facts["Sampler"] = (
            f"{draws.chains} chains of {self._n_draws // draws.chains:,} draws; "
            f"{draws.divergences:,} divergences, largest R-hat {r_hat:.3f}, "
            f"smallest bulk ESS {ess:,.0f}"
        )
        facts["Priors"] = "\n".join(f"{name}: {text}" for name, text in draws.priors.items())
        notes = [
            f"Equal-tailed {100 * level:g}% intervals. Coefficients are on the latent scale; "
            "effects() gives them in counts."
        ]
        if "log_likelihood" not in groups_of(self.idata):
            notes.append(
                "idata has no pointwise log-likelihood or predictive draws. To keep them, pass "
                "pointwise=True to sample()."
            )
        title = "STAR regression: posterior"
        return Summary(title, facts, pd.concat(blocks), notes + data.notes, self._alerts())

    def _state(self) -> dict[str, Any]:
        return {
            "kind": "posterior",
            "data": dataset_record(self._data),
            "family": family_record(self._family),
            "draws": self._draws._asdict(),
            "idata": idata_record(self.idata),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Posterior":
        data, family = dataset_from(state["data"]), family_from(state["family"])
        return cls(data, family, Draws(**state["draws"]), idata_from(state["idata"]))
