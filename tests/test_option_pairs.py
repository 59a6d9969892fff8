"""Every pair of options works through every use, in both modes, or is refused by name."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_star as star
from tests.references import interpreted, panel

DATA = panel(48, 5, seed=1).assign(
    w=lambda d: 1.0 + d.index % 3,
    psu=lambda d: d.index % 12,
    stratum=lambda d: d.index % 4,
    shift=lambda d: d.index % 7 / 10,
    domain=lambda d: d.index % 11 > 0,
    size=9,
)
DATA = DATA.assign(**{f"r{j}": DATA.w * (1 + (-1) ** (DATA.psu // 2**j) / 2) for j in range(4)})
OPTIONS = {
    "joint": {"transformation": "joint"},
    "box-cox": {"transformation": "box-cox"},
    "neg-bin": {"transformation": "neg-bin"},
    "unbounded": {"y_max": None},
    "offset": {"offset": "shift"},
    "sampling_weights": {"sampling_weights": "w"},
    "frequency_weights": {"frequency_weights": "w"},
    "precision_weights": {"precision_weights": "w"},
    "cluster": {"strata": "stratum", "cluster": "psu"},
    "subpopulation": {"subpopulation": "domain"},
    "recode": {"recode": {88: 1}, "missing_codes": [99]},
    "y_min": {"y_min": 1},
    "sigma": {"sigma": "~ t"},
    "hurdle": {"hurdle": True},
    "fpc": {"strata": "stratum", "cluster": "psu", "fpc": "size"},
    "replicate_weights": {
        "sampling_weights": "w",
        "replicate_weights": star.ReplicateWeights(r"r\d", "fay", rho=0.5),
    },
    "groups": {},
}
NEW = list(OPTIONS)[list(OPTIONS).index("recode") :]
SURVEY = {"sampling_weights", "cluster", "fpc", "replicate_weights"}
REFUSED = [
    {"y_min", "hurdle"},
    *({"groups", name} for name in SURVEY),
    *(
        {"replicate_weights", n}
        for n in ("frequency_weights", "precision_weights", "cluster", "fpc")
    ),
]
PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if pair[1] in NEW]


def regression(*names):
    data = DATA.assign(y=DATA.y.clip(1 if "y_min" in names else 0))
    if "recode" in names:
        data["y"] = data.y.replace({1: 88, 13: 99})
    options = {"y_max": 30} | {key: value for n in names for key, value in OPTIONS[n].items()}
    if {"frequency_weights", "precision_weights"} & set(names):
        options.pop("sampling_weights", None)
    return star.Regression("y ~ t + arm" + " + (1 | id)" * ("groups" in names), data, **options)


def use(result, names, path):
    rows = DATA.loc[(mean := result.predict()).index]
    weighted = {"sampling_weights", "frequency_weights", "replicate_weights"} & set(names)
    margin = result.margins({"arm": 1})
    expected = np.average(result.predict(rows.assign(arm=1)), weights=rows.w if weighted else None)
    assert margin.estimate.item() == pytest.approx(expected, rel=1e-6)
    assert margin.lower.item() < expected < margin.upper.item()
    effects = result.effects(at_least=3, scale="ratio")
    assert (effects.std_error > 0).all()
    assert_allclose(result.predict_interval(rows[:3], "mean").estimate, mean[:3], rtol=1e-5)
    assert np.isfinite(result.residuals(random_seed=0)).all()
    assert star.diagnostics.check(result, replicates=5, random_seed=0).notna().all().all()
    assert "nan" not in str(result.summary()).lower()
    result.save(path)
    for copy in (star.load(path), pickle.loads(pickle.dumps(result))):
        assert copy.effects(at_least=3, scale="ratio").equals(effects)
    result.save(path, rows=False)
    assert_allclose(star.load(path).margins({"arm": 1}, data=rows).estimate, expected, rtol=1e-6)


@pytest.mark.parametrize("names", PAIRS, ids=" + ".join)
@pytest.mark.slow
def test_a_fit(names, tmp_path):
    if set(names) in REFUSED:
        with pytest.raises(ValueError, match="|".join(names)) as refusal:
            regression(*names).fit()
        assert all(name.removesuffix("s") in str(refusal.value) for name in names)
        return
    fit = regression(*names).fit()
    assert fit.converged
    use(fit, names, tmp_path / "fit.star")
    assert 0 <= fit.test("t", all_terms=True).pvalue <= 1
    assert star.diagnostics.specification(fit).sigma_p["arm"] > 0
    assert (star.diagnostics.influence(fit).cooks_distance >= 0).all()
    if {"sigma", "groups"} & set(names):
        with pytest.raises(ValueError, match=r"method='em' does not go with (sigma=|group terms)"):
            regression(*names).fit("em")
    elif not {"joint", "box-cox", "replicate_weights"} & set(names):
        assert_allclose(regression(*names).fit("em").params, fit.params, atol=1e-4 * fit.sigma)


@pytest.mark.slow
@pytest.mark.parametrize("names", [p for p in PAIRS if set(p) not in REFUSED], ids=" + ".join)
def test_a_posterior(names, tmp_path):
    model, quick = regression(*names), {"chains": 2, "tune": 0, "random_seed": 0}
    if SURVEY & set(names):
        with pytest.raises(ValueError, match=f"{min(SURVEY & set(names))}.*pseudo-likelihood"):
            model.sample()
    elif "groups" in names:
        built = model.to_pymc()
        point = {v.name: np.zeros(v.type.shape) for v in built.value_vars}
        assert np.isfinite(interpreted(built, built.logp())(point))
    else:
        post, fit = model.sample(12, method="independence", **quick), model.fit()
        assert (abs(post.params - fit.params) < 1.5 * fit.bse).all()
        use(post, names, tmp_path / "post.star")
