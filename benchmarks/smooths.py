"""The coverage of smooth curves, the size and power of their tests, and the note on `k`.

python -m benchmarks.smooths [PART ...] [--replicates N] [--only TEXT]

The parts are validity, shapes, confounding, spread, power and knots.
The goals are that 95% intervals of margins cover 92% to 98% on average along the curve, and that
5% tests reject at most 7.5% of true hypotheses.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import pymc_star as star
from benchmarks.replication import messages, repeated, verdict
from pymc_star.estimation.boundedness import NoMaximumError

COVERAGE_GOAL = (0.92, 0.98)
SIZE_GOAL = (0, 0.075)
GRID = np.linspace(0.05, 0.95, 10)
CUTS = 2 * (np.sqrt(np.arange(1, 31)) - 1)
SIGMA = 2.5
DISPERSION = 2  # the negative binomial's size
CLUSTER_SD = 0.35  # on the scale of a level
N_REPLICATE_WEIGHTS = 20
FIXED_SPLINE = "cr(x, df=9, constraints='center')"
SHAPES = {
    "sine": lambda x: 0.5 * np.sin(2 * np.pi * x),
    "line": lambda x: x - 0.5,
    "plateau": lambda x: 0.5 - np.exp(-6 * x),
    "peak": lambda x: np.exp(-(((x - 0.4) / 0.14) ** 2)) - 0.25,
    "two faint waves": lambda x: 0.3 * np.sin(4 * np.pi * x),
}
BOWLS = {f"bowl {depth}": lambda x, d=depth: 4 * d * (x - 0.5) ** 2 for depth in (0.3, 0.6, 1.5)}
CONFOUNDERS = BOWLS | {
    "narrow peak": lambda x: 0.75 * np.exp(-(((x - 0.24) / 0.07) ** 2)),
    "three waves": lambda x: 0.2 * np.cos(6 * np.pi * x),
}


class Study(NamedTuple):
    """How a sample is drawn and analysed.

    `between` is the part of the predictors' variance that lies between clusters, and `share` is
    the study's part of the replicates.
    """

    truth: str
    rows: int
    design: str = "simple"
    clusters: int = 0
    between: float = 0
    share: float = 1.0
    shape: str = "sine"
    sigma: str | None = None

    def __str__(self) -> str:
        clusters = f", {self.clusters} clusters" if self.clusters else ""
        between = f", {self.between:.0%} between" if self.between else ""
        shape = "" if self.shape == "sine" else f", {self.shape}"
        sigma = ", sigma=" if self.sigma else ""
        return f"{self.truth}, {self.rows} rows, {self.design}{clusters}{between}{shape}{sigma}"


def studies_of(truth: str) -> list[Study]:
    return [
        Study(truth, 300),
        Study(truth, 2000),
        Study(truth, 20_000),
        Study(truth, 300, "weights"),
        Study(truth, 2000, "survey", 60),
        Study(truth, 2000, "survey", 60, between=0.9),
        Study(truth, 1000, "cluster=", 50, between=1, share=0.5),
        Study(truth, 20_000, "survey", 60, share=0.3),
        Study(truth, 1000, "jackknife", 60, share=0.3),
        Study(truth, 500, "group term", 10, share=0.5),
        Study(truth, 500, "group term", 10, between=0.9, share=0.5),
        Study(truth, 600, "group term and cluster=", 30, between=0.9, share=0.5),
    ]


STUDIES = [*studies_of("STAR"), *studies_of("NB"), Study("NB", 20_000, sigma="~ s(x)")]

# A level is a row's latent mean in SDs under STAR, and twice its log mean otherwise.
Level = Callable[[pd.DataFrame], pd.Series]


def usual_level(data: pd.DataFrame, shape: str = "sine") -> pd.Series:
    """Return a curve in x that is the same for both sexes, and a line in w."""
    return (SHAPES | CONFOUNDERS)[shape](data["x"]) + 0.4 * (data["w"] - 0.5) + 0.2 * data["sex"]


def draw_counts(truth: str, level: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if truth == "STAR":
        return np.searchsorted(CUTS, 1 + SIGMA * (level + rng.normal(size=len(level))))
    return rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + np.exp(1 + level / 2)))


def true_curve(study: Study) -> np.ndarray:
    """Return the population's mean count at each x of the grid."""
    cells = pd.MultiIndex.from_product([GRID, np.arange(0.025, 1, 0.05), [0, 1]])
    level = usual_level(cells.to_frame(name=["x", "w", "sex"]), study.shape)
    level = level.to_numpy().reshape(len(GRID), -1)
    spread = CLUSTER_SD if study.clusters else 0
    if study.truth == "NB":
        return np.exp(1 + level / 2 + spread**2 / 8).mean(axis=1)
    above = ndtr((1 + SIGMA * level[..., None] - CUTS) / (SIGMA * np.hypot(1, spread)))
    return above.sum(axis=2).mean(axis=1)


def draw_sample(study: Study, level_of: Level, rng: np.random.Generator) -> pd.DataFrame:
    """Return about `study.rows` rows. With weights, rows with a count of 0 are drawn less often."""
    is_weighted = study.design in ("weights", "survey", "jackknife")
    n = round(study.rows * (2.2 if is_weighted else 1))
    n_clusters = study.clusters or n
    cluster = np.arange(n) % n_clusters
    normals = np.sqrt(study.between) * rng.normal(size=(n_clusters, 3))[cluster]
    normals += np.sqrt(1 - study.between) * rng.normal(size=(n, 3))
    data = pd.DataFrame(ndtr(normals), columns=["x", "w", "noise"])
    data = data.assign(sex=rng.integers(2, size=n), cluster=cluster)
    level = level_of(data).to_numpy()
    if study.clusters:
        level = level + CLUSTER_SD * rng.normal(size=n_clusters)[cluster]
    data["y"] = draw_counts(study.truth, level, rng)
    if not is_weighted:
        return data
    chance = rng.choice([0.15, 0.4, 0.95], n) * np.where(data["y"] == 0, 0.7, 1)
    return data.assign(weight=1 / chance)[rng.random(n) < chance]


def fit_sample(study: Study, terms: str, data: pd.DataFrame) -> star.Fit:
    options: dict[str, object] = {"y_max": 30 if study.truth == "STAR" else None}
    options["sigma"] = study.sigma
    if "weight" in data:
        options["sampling_weights"] = "weight"
    if study.design == "survey":
        options |= {"cluster": "cluster", "strata": data["cluster"] // 2}
    if study.design == "jackknife":
        is_kept = data[["cluster"]].to_numpy() % N_REPLICATE_WEIGHTS != range(N_REPLICATE_WEIGHTS)
        weights = data[["weight"]].to_numpy() * is_kept / (1 - 1 / N_REPLICATE_WEIGHTS)
        options["replicate_weights"] = star.ReplicateWeights(weights, "jk1")
    if study.design.endswith("cluster="):
        options["cluster"] = "cluster"
    if study.design.startswith("group term"):
        terms += " + (1 | cluster)"
    return star.Regression(f"y ~ {terms}", data, **options).fit()


def rejections(plain: star.Fit, by_sex: star.Fit) -> dict[str, float]:
    """Return whether each of the three tests rejects."""
    tests = {
        "flat": plain.test("noise"),
        "straight": plain.test("w", nonlinear=True),
        "same": by_sex.test("x:sex"),
    }
    return {name: float(test.pvalue < 0.05) for name, test in tests.items()}


def both_fits(study: Study, data: pd.DataFrame) -> tuple[star.Fit, star.Fit]:
    plain = fit_sample(study, "s(x) + s(w) + s(noise) + sex", data)
    return plain, fit_sample(study, "s(x, by=C(sex)) + w", data)


def has_note_on_k(fit: star.Fit) -> float:
    return float("is too small for s(x)" in " ".join(str(fit.summary()).split()))


def coverage(study: Study, fit: star.Fit) -> dict[str, float]:
    """Return the share of the grid that each kind of interval covers, and if the default warns."""
    truth = true_curve(study)
    with messages() as caught:
        default = fit.margins({"x": GRID})
    curves = {"default": default, "robust": fit.margins({"x": GRID}, robust=True)}
    results = {
        name: np.mean((curve["lower"] <= truth) & (truth <= curve["upper"]))
        for name, curve in curves.items()
    }
    return results | {"warns": float(bool(caught))}


def validity(study: Study, rng: np.random.Generator) -> dict[str, float]:
    plain, by_sex = both_fits(study, draw_sample(study, usual_level, rng))
    return coverage(study, plain) | rejections(plain, by_sex)


def shapes(study: Study, rng: np.random.Generator) -> dict[str, float]:
    data = draw_sample(study, partial(usual_level, shape=study.shape), rng)
    fit = fit_sample(study, "s(x) + w + sex", data)
    results = coverage(study, fit)
    truth = true_curve(study)
    for name, robust in (("default band", False), ("robust band", True)):
        band = fit.margins({"x": GRID}, robust=robust, simultaneous=True)
        results[name] = float(((band["lower"] <= truth) & (truth <= band["upper"])).all())
    return results


def confounding(study: Study, rng: np.random.Generator) -> dict[str, float]:
    """Test an exposure without effect, 80% of whose variance is the curve that the counts have."""
    data = draw_sample(study, partial(usual_level, shape=study.shape), rng)
    curve = CONFOUNDERS[study.shape](data["x"])
    data["exposure"] = curve / curve.std() + rng.normal(0, 0.5, len(data))
    terms = {
        "curve": "s(x) + s(exposure)",
        "curve beside cr": f"{FIXED_SPLINE} + s(exposure)",
        "line": "s(x) + exposure",
        "line beside cr": f"{FIXED_SPLINE} + exposure",
    }
    low_to_high = {"exposure": tuple(data["exposure"].quantile([0.1, 0.9]))}
    results = {}
    for name, term in terms.items():
        with messages() as caught:
            fit = fit_sample(study, f"{term} + w + sex", data)
        if name == "curve":
            results["test of the curve"] = float(fit.test("exposure").pvalue < 0.05)
        if name.startswith("curve"):
            effect = fit.effects(low_to_high).iloc[0]
            is_rejected = not effect["lower"] <= 0 <= effect["upper"]
        else:
            is_rejected = fit.test("exposure").pvalue < 0.05
        results[name] = float(is_rejected)
        if term.startswith("s(x)"):
            is_named = any(re.search(r"exposure\)? would", str(each.message)) for each in caught)
            results[f"{name} in silence"] = float(is_rejected and not is_named)
    return results


def spread(study: Study, rng: np.random.Generator) -> dict[str, float]:
    """Test a predictor without effect, even or skewed, that has smooths in the mean and sigma."""
    data = draw_sample(study, usual_level, rng)
    data["skewed"] = np.exp(ndtri(data["noise"]))
    data["clipped"] = data["skewed"].clip(upper=data["skewed"].quantile(0.98))
    results = {}
    for name in ("noise", "skewed", "clipped"):
        terms = f"s(x) + s({name}) + w"
        try:
            with messages() as caught:
                fit = fit_sample(study._replace(sigma=f"~ s({name})"), terms, data)
        except NoMaximumError:
            fit = None
        results[f"{name} failed"] = float(fit is None or not fit.converged)
        if fit is None or not fit.converged:
            continue
        is_warned = any("very few rows" in str(warning.message) for warning in caught)
        for term in (f"s({name})", f"sigma~s({name})"):
            results[term] = float(fit.test(term).pvalue < 0.05)
            if name != "clipped":
                results[f"{term} in silence"] = results[term] * (not is_warned)
    return results


def power(study: Study, rng: np.random.Generator) -> dict[str, float]:
    """Give each test a bowl to find, whose rim is 0.3 above its bottom, or 0.6 for one sex."""

    def level_of(data: pd.DataFrame) -> pd.Series:
        bowls = 1.2 * (data[["noise", "w", "x"]] - 0.5) ** 2
        return usual_level(data) + bowls["noise"] + bowls["w"] + 2 * data["sex"] * bowls["x"]

    return rejections(*both_fits(study, draw_sample(study, level_of, rng)))


def knots(study: Study, rng: np.random.Generator) -> dict[str, float]:
    """Look for the note with one wave, which ten knots can follow, and six, which they cannot."""
    results = {}
    for name, waves in (("enough", 1), ("too few", 6)):
        data = draw_sample(study, lambda d, n=waves: usual_level(d.assign(x=n * d["x"])), rng)
        results[name] = has_note_on_k(fit_sample(study, "s(x) + w + sex", data))
    return results


PARTS = {
    "validity": (validity, STUDIES),
    "shapes": (shapes, [Study("STAR", n, shape=shape) for shape in SHAPES for n in (300, 2000)]),
    "confounding": (
        confounding,
        [Study("STAR", 1000, shape=shape) for shape in CONFOUNDERS]
        + [Study("NB", 1000, "survey", 60, shape=shape) for shape in CONFOUNDERS],
    ),
    "spread": (spread, [STUDIES[i]._replace(share=0.5) for i in (0, 1, 4, 12, 13)]),
    "power": (
        power,
        [Study("STAR", 2000, share=0.2), Study("STAR", 2000, "survey", 60, share=0.2)],
    ),
    "knots": (knots, [STUDIES[i]._replace(share=0.06) for i in (0, 1, 5, 13, 16)]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the studies whose names have this text")
    arguments = parser.parse_args()
    for part in arguments.parts:
        case, studies = PARTS[part]
        print(part.capitalize())
        for study in studies:
            if arguments.only not in str(study):
                continue
            results = repeated(partial(case, study), round(arguments.replicates * study.share))
            cells = []
            for name, share in results.mean().items():
                goal = COVERAGE_GOAL if name.startswith(("default", "robust")) else SIZE_GOAL
                has_goal = part not in ("power", "knots") and name != "warns"
                judged = f" {verdict(share, *goal)}" if has_goal else ""
                cells.append(f"{name} {share:.1%}{judged}")
            print(f"{study!s:<68}x{len(results):<5}{'  '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
