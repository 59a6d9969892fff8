"""Codes and labels as BRFSS, Stata, SPSS, Arrow and Polars have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import pymc_star as star
from tests.references import survey

DATA = survey()
BRFSS = DATA.assign(y=DATA.y.replace(0, 88).mask(DATA.index < 3, 77))


def fit(data, formula="y ~ x", **options):
    return star.Regression(formula, data, **{"y_max": 30} | options).fit()


@pytest.mark.parametrize(("none", "unknown"), [(88, 77), ("None", "Refused")])
def test_recode_applies_to_fitted_new_and_saved_rows(none, unknown, tmp_path):
    data = BRFSS.assign(y=BRFSS.y.astype(object).replace({88: none, 77: unknown}))
    found, expected = fit(data, recode={none: 0}, missing_codes=[unknown]), fit(DATA[3:])
    assert_series_equal(found.params, expected.params)
    assert f"Recoded {none!r} as 0 in {(BRFSS.y == 88).sum()} rows" in str(found.summary())
    found.save(tmp_path / "fit.star")
    assert_allclose(star.load(tmp_path / "fit.star").log_score(data)[3:], expected.log_score())
    any_days = fit(data, "I(y > 0) ~ x", y_max=1, recode={none: 0, unknown: None})
    assert any_days.llf == pytest.approx(fit(DATA[3:], "I(y > 0) ~ x", y_max=1).llf)


def test_the_recode_is_proposed_and_dropping_is_not():
    with pytest.raises(ValueError, match=r"recode=\{88: 0\}.*missing_codes=\[77\]"):
        fit(BRFSS)
    with pytest.raises(ValueError, match=r"recode=\{'None': 0\}"):
        fit(DATA.assign(y=DATA.y.astype(object).replace(0, "None")))
    with pytest.warns(UserWarning, match=r"loses all its 88.*recode=\{88: 0\}"):
        fit(BRFSS, missing_codes=[77, 88])
    for y_max in (None, 1000):
        with pytest.warns(UserWarning, match=r"recode=\{888: 0\}"):
            fit(DATA.assign(y=DATA.y.replace(0, 888)), y_max=y_max)
    with pytest.raises(ValueError, match=r"missing_codes=\[88\]"):
        fit(DATA.assign(y=DATA.y.mask(DATA.index < 30, 88)))  # with zeros, 88 is not none


def test_a_dict_of_missing_codes_may_hold_labels_but_not_values():
    assert fit(BRFSS, missing_codes={77: "don't know"}, recode={88: 0}).nobs == 297
    with pytest.raises(ValueError, match=r"missing_codes maps codes to values.*recode=\{88: 0\}"):
        fit(BRFSS, missing_codes={88: 0, 77: None})


def through_stata(data, labels, **options):
    data.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_value_labels_get_the_remedy_of_their_reader(tmp_path):
    data = DATA[["y", "age", "x"]].astype(float)
    data.loc[:9, "age"] = 999
    labels = {"age": {999: "no answer"}}
    pyreadstat.write_sav(
        data, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"age": [999]}
    )
    with pytest.warns(UserWarning, match=r"'age' is categorical.*read_spss\(.*categoricals=False"):
        star.Regression("y ~ age", pd.read_spss(tmp_path / "a.sav"))
    with pytest.warns(UserWarning, match=r"'no answer'.*read_stata\(.*categoricals=False"):
        star.Regression("y ~ age", through_stata(data, labels))
    star.Regression("y ~ C(age)", through_stata(data, labels))
    with pytest.raises(
        ValueError, match=r"recode=\{'no days': 0\}.*read_stata\(.*categoricals=False"
    ):
        fit(labelled := through_stata(data, {"y": {0: "no days"}}))
    assert fit(labelled, recode={"no days": 0}).llf == pytest.approx(fit(DATA).llf)


def test_statas_missing_values_are_missing():
    data = DATA[["y", "x"]].assign(x=DATA.x.mask(DATA.index < 10))
    with pytest.warns(UserWarning, match="'x' holds Stata's missing values.*convert_missing=False"):
        assert fit(through_stata(data, {}, convert_missing=True)).llf == pytest.approx(
            fit(data).llf
        )


def test_arrow_categories_keep_their_order():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["c", "a", "b"], ordered=True))
    table = pa.Table.from_pandas(data)
    for other in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_series_equal(*(fit(d, "y ~ C(g, contr.poly)").params for d in (data, other)))


IDS = [None] + [2**60 + i % 20 for i in range(299)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.from_pandas(DATA).with_columns(c=pl.Series(IDS)),
        lambda: pa.Table.from_pandas(DATA).append_column("c", pa.array(IDS)),
        lambda: DATA.assign(c=pd.array(IDS, "Int64")),
        lambda: DATA.assign(c=pd.array(IDS, "int64[pyarrow]")),
        lambda: dict(DATA) | {"c": IDS},
    ],
)
def test_large_identifiers_stay_exact(make):
    data = make()
    assert fit(data, cluster="c").df_resid == 19
    with pytest.raises(ValueError, match="did not see: 1152921504606846996"):
        fit(data, "y ~ C(c)").predict({"c": [2**60 + 20]})


def test_unused_columns_are_not_touched():
    class Untouchable:
        def __array__(self, *_, **__):
            raise AssertionError

    nested = pl.from_pandas(DATA).with_columns(s=pl.struct("x", "age"), a=pl.concat_arr("x", "x"))
    for data in (dict(DATA) | {"a": Untouchable(), "b": np.eye(3), "c": 1}, nested):
        assert_allclose(fit(data).predict(data), fit(DATA).predict())


@pytest.mark.parametrize("dtype", [str, "category"])
def test_canonically_equal_text_is_one_level(dtype):
    data = DATA.assign(g=DATA.g.replace("a", "\xe9"))
    mixed = data.assign(
        g=data.g.mask((data.g == "\xe9") & (data.index < 50), "e\u0301").astype(dtype)
    )
    found = fit(mixed, "y ~ g")
    assert found.llf == pytest.approx(fit(data, "y ~ g").llf)
    assert_allclose(found.predict(mixed), found.predict(data))


def test_a_rare_level_that_differs_by_punctuation_warns():
    g = DATA.g.replace("a", "Don't know")
    with pytest.warns(UserWarning, match="by punctuation: \"Don't know\", 'Dont know'"):
        star.Regression("y ~ g", DATA.assign(g=g.mask(DATA.index < 4, "Dont know")))
    assert len(fit(DATA.assign(g=DATA.g.replace({"a": "A", "b": "A-"})), "y ~ g").params) == 3


def test_strata_and_clusters_of_several_columns():
    data = DATA.assign(a=DATA.index % 4, b=DATA.index // 4 % 3)
    joined = fit(data, strata=data.g + data.flag.astype(str), cluster=10 * data.a + data.b)
    assert_allclose(fit(data, strata=["g", "flag"], cluster=("a", "b")).bse, joined.bse)
    assert_allclose(fit(data, cluster=list(data.g)).bse, fit(data, cluster="g").bse)


def test_the_summary_counts_the_missing_values_of_each_variable():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 5), y=DATA.y.mask(DATA.index.isin([0, 9])))
    assert "6 of 300 rows with missing values (2 in 'y', 5 in 'x')" in str(fit(data).summary())
