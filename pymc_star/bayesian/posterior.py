"""The result of sampling."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.bayesian.group_priors import variable_name
from pymc_star.bayesian.trace_records import idata_from, idata_record
from pymc_star.core.common import Array, check_probability
from pymc_star.data.dataset import Dataset
from pymc_star.distribution.compat import groups_of
from pymc_star.estimation.families import Family
from pymc_star.estimation.joint_family import JointFamily
from pymc_star.estimation.parameters import COEFFICIENTS, GroupEffects, Parameters
from pymc_star.estimation.records import family_from, family_record
from pymc_star.results.fitted import Fitted
from pymc_star.results.groups import GroupSpread
from pymc_star.results.prediction import Predicting
from pymc_star.results.quantity import Draw, Scale
from pymc_star.results.summary import (
    Summary,
    data_facts,
    describe_transformation,
    number,
    outline_of,
    scale_note,
    spread_facts,
)
from pymc_star.results.uncertainty import Draws, draw_columns
from pymc_star.storage.records import dataset_from, dataset_record

RELIABLE_K = 0.7
_COLUMNS = ["estimate", "std_error", "lower", "upper"]


class Chains(NamedTuple):
    """What the sampler found, with the chains end to end."""

    blocks: dict[str, Array]  # of the parameters, a row a draw
    effects: dict[str, Array]  # by the key of each grouping: (draws, groups, effects)
    chains: int
    divergences: int
    convergence: dict[str, Array]  # by variable: R-hat, bulk ESS and tail ESS of each element
    priors: dict[str, str]
    independence: dict[str, Any] | None  # that sampler's own figures


class Sample(Fitted):
    """What lies behind a posterior."""

    def __init__(self, data: Dataset, family: Family, chains: Chains, idata: Any) -> None:
        self.data, self.family, self.chains, self.idata = data, family, chains, idata
        self.n_draws = len(chains.blocks["sigma"])

    def draw(self, i: int, conditional: bool = False) -> Draw:
        parameters = Parameters.of_row(self.chains.blocks, i)
        effects = {
            key: GroupEffects(draws[i]) for key, draws in self.chains.effects.items() if conditional
        }
        return Draw(parameters, self.family.transformation(parameters.shape), effects)

    @property
    def uncertainty(self) -> Draws:
        return Draws(self.data, self.draw, self.n_draws)

    @property
    def beta(self) -> Array:
        return np.hstack([self.chains.blocks[b] for b in COEFFICIENTS if b in self.chains.blocks])

    def coefficients(self, level: float) -> pd.DataFrame:
        check_probability("level", level)
        return pd.DataFrame(draw_columns(self.beta, level, Scale()), self.data.coefficients.columns)

    @property
    def sigma(self) -> float:
        return float(self.chains.blocks["sigma"].mean())

    @property
    def statistics(self) -> dict[str, Any]:
        return {
            "transformation": "probit" if self.data.is_binary else self.draw(0).g.name,
            "draws": self.n_draws,
        }

    @property
    def worst(self) -> tuple[float, float]:
        """The largest R-hat and the smallest bulk ESS."""
        table = np.vstack(list(self.chains.convergence.values()) or [np.full(3, np.nan)])
        return float(table[:, 0].max()), float(table[:, 1].min())

    @property
    def alerts(self) -> list[str]:
        (r_hat, ess), chains, alerts = self.worst, self.chains, []
        if chains.divergences:
            alerts.append(
                f"There were {chains.divergences:,} divergences, so the posterior may be biased. "
                "Raise target_accept, or use more informative priors."
            )
        own = chains.independence
        # A mirror pair is one draw to the folded R-hat, which doubles its noise.
        if r_hat > (1.02 if own else 1.01) or not ess >= 100 * chains.chains:
            remedy = "Use method='nuts', or raise draws." if own else "Raise draws and tune."
            alerts.append(
                f"The chains have not mixed well enough (largest R-hat {r_hat:.3f}, smallest bulk "
                f"ESS {ess:.0f}). {remedy}"
            )
        if own and not own["pareto_k"] <= RELIABLE_K:
            alerts.append(
                f"The proposal misses part of the posterior (Pareto k {own['pareto_k']:.2f}), so "
                "the draws and the marginal likelihood may be off. Use method='nuts'."
            )
        return alerts

    def record(self, *, rows: bool) -> dict[str, Any]:
        chains, groups, outline = self.chains, groups_of(self.idata), None
        if not rows:
            outline, chains = (
                outline_of(self.data, self.icc if self.data.groups else {}),
                chains._replace(effects={}),
            )
            named = [f"{variable_name(grouping)}_group" for grouping in self.data.groups]
            posterior = groups["posterior"].drop_dims([*named, "obs"], errors="ignore")
            # Whatever else the user has added may have a value a row, so only these are kept.
            kept = [
                name
                for name in posterior
                if name in ("beta", "sigma", "lam", "cutpoints") or name.endswith("_sd")
            ]
            statistics = groups["sample_stats"]
            per_draw = [name for name in statistics if statistics[name].dims == ("chain", "draw")]
            groups = {"posterior": posterior[kept], "sample_stats": statistics[per_draw]}
        return {
            "kind": "posterior",
            "data": dataset_record(self.data, outline),
            "family": family_record(self.family),
            "draws": chains._asdict(),
            "idata": idata_record(groups),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Sample":
        data, family = dataset_from(record["data"]), family_from(record["family"])
        return cls(data, family, Chains(**record["draws"]), idata_from(record["idata"]))


class Posterior(Predicting):
    """A posterior, as `Regression.sample` returns it.

    Predictions, effects and checks average over at most 1,000 evenly spaced draws.

    Attributes
    ----------
    acceptance_rate, pareto_k : float or None
        Of `method="independence"`. Above 0.7, k says that the proposal is too narrow somewhere.
    log_marginal_likelihood : float or None
        From `method="independence"`, if the prior is proper: not `"flat"`, nor under `"joint"`.
    """

    def __init__(self, behind: Sample) -> None:
        super().__init__(behind)
        self._behind = behind
        own: Mapping[str, Any] = behind.chains.independence or {}
        self.acceptance_rate: float | None = own.get("acceptance_rate")
        self.pareto_k: float | None = own.get("pareto_k")
        self.log_marginal_likelihood: float | None = own.get("log_marginal_likelihood")

    def __repr__(self) -> str:
        return (
            f"<STAR posterior of {self._behind.data.description}: {self._behind.n_draws:,} draws>"
        )

    @property
    def idata(self) -> Any:
        """What the installed ArviZ expects: an InferenceData or a DataTree.

        It has `beta` over the dimension `coef`, `sigma`, and where they are sampled `lam`,
        `cutpoints`, and for a grouping `id` its `id_sd` and `id_effects`. The response is `y`.
        """
        return self._behind.idata

    @idata.setter
    def idata(self, value: Any) -> None:
        self._behind.idata = value

    @property
    def params(self) -> pd.Series:
        """The posterior means of the coefficients."""
        return pd.Series(self._behind.beta.mean(axis=0), self._behind.data.coefficients.columns)

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means (`estimate`), SDs (`std_error`) and equal-tailed intervals."""
        return self._behind.coefficients(level)[_COLUMNS]

    def summary(self, level: float = 0.95) -> Summary:
        """The model, the priors, the estimates and the sampler's diagnostics."""
        check_probability("level", level)
        behind = self._behind
        data, chains, family = behind.data, behind.chains, behind.family
        parts = []
        for name, values, labels in (
            ("beta", behind.beta, data.coefficients.columns),
            ("sigma", chains.blocks["sigma"], ["sigma"]),
            ("lam", chains.blocks.get("shape", behind.beta)[:, :1], ["lam"]),
        ):
            if name in chains.convergence:
                found = draw_columns(values, level, Scale())
                numbers = np.column_stack(
                    [*(found[column] for column in _COLUMNS), chains.convergence[name]]
                )
                columns = ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
                parts.append(pd.DataFrame(numbers, labels, columns))

        facts = data_facts(data)
        facts["Transformation"] = describe_transformation(behind.draw(0).g, data)
        if family.size:
            name = family.description if isinstance(family, JointFamily) else "box-cox"
            facts["Transformation"] = f"{name}, sampled"
        if "sigma" not in chains.convergence:
            facts["Sigma"] = f"{number(behind.sigma)} (held fixed, to set the scale)"
        if data.groups:
            facts |= spread_facts(behind.uncertainty.table(GroupSpread, 0.95), behind.icc)
        r_hat, ess = behind.worst
        health = f"{chains.divergences:,} divergences"
        if chains.independence:
            health = (
                f"independence sampler, acceptance rate {self.acceptance_rate:.2f}, "
                f"Pareto k {self.pareto_k:.2f}"
            )
        facts["Sampler"] = (
            f"{chains.chains} chains of {behind.n_draws // chains.chains:,} draws; {health}, "
            f"largest R-hat {r_hat:.3f}, smallest bulk ESS {ess:,.0f}"
        )
        if self.log_marginal_likelihood is not None:
            facts["Log marginal lik."] = f"{self.log_marginal_likelihood:,.2f}"
        facts["Priors"] = "\n".join(f"{name}: {text}" for name, text in chains.priors.items())
        notes = [f"Equal-tailed {100 * level:g}% intervals. {scale_note(data)}"]
        if data.outline is not None:
            notes.append("This posterior was saved without its rows.")
        elif "log_likelihood" not in groups_of(self.idata):
            notes.append(
                "idata has no pointwise log-likelihood or predictive draws. To keep them, pass "
                "pointwise=True to sample()."
            )
        title = "STAR regression: posterior"
        return Summary(title, facts, pd.concat(parts), notes + data.notes, behind.alerts)
