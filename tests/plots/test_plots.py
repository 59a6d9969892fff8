import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.axes import Axes
from numpy.testing import assert_allclose, assert_array_equal

import pymc_star as star
from tests.references import model, panel, survey, table


def test_one_bar_a_count():
    fit, observed = model("heaped").fit(), np.bincount(table("heaped").y)
    bars = star.plots.pmf(fit, compare={"sqrt": model("heaped", "sqrt").fit()}).patches
    assert_allclose([bar.get_center()[0] for bar in bars], np.arange(31), atol=1e-12)
    assert_allclose([bar.get_height() for bar in bars], observed / 500)
    bars = star.plots.rootogram(fit).patches
    assert_allclose([bar.get_height() ** 2 for bar in bars], observed, atol=1e-9)
    tops = [(bar.get_y() + bar.get_height()) ** 2 for bar in bars]
    assert_allclose(tops, fit.predict(kind="pmf").sum(), atol=1e-9)


def test_a_long_tail_is_pooled_in_the_last_bar():
    ax = star.plots.pmf(model("randhie").fit())
    assert ax.get_xticklabels()[-1].get_text() == "30+"
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_the_other_plots_show_the_fits_numbers(seed):
    fit = model("heaped", "joint").fit()
    ax = star.plots.transformation(fit)
    assert_allclose(ax.lines[0].get_ydata(), fit.transformation(np.arange(1, 31)))
    assert len(ax.collections) == 1  # the band
    assert not star.plots.transformation(model("heaped").fit()).collections
    points = star.plots.qq(fit, replicates=1, random_seed=seed).lines[1].get_ydata()
    assert_array_equal(points, np.sort(fit.residuals(random_seed=seed)))
    points = star.plots.residuals(fit, "x1", random_seed=seed).lines[0].get_xydata()
    assert_array_equal(points.T, [table("heaped").x1, fit.residuals(random_seed=seed)])
    ax = star.plots.forest({"all": fit, "few": fit.select("bic")})
    assert_allclose(ax.lines[1].get_xdata(), fit.params[1:])
    assert [len(c.get_segments()) for c in ax.collections] == [10, 5]


def test_labels_stay_text_and_settings_stay_put():
    name, settings = r"$\bad{$", dict(plt.rcParams)
    data = survey().rename(columns={"y": "$y^^$"}).assign(g=lambda d: d.g.replace("b", name))
    fit, plots = star.Regression("`$y^^$` ~ g", data, y_max=30).fit(), star.plots
    for ax in (
        plots.pmf(fit, compare={name: [0.5, 0.5]}),
        plots.residuals(fit, "g"),
        plots.transformation(fit),
        plots.forest({name: fit}),
    ):
        assert isinstance(ax, Axes)
        ax.figure.canvas.draw()  # these labels would not parse as mathematics
    assert {k for k, v in plt.rcParams.items() if v != settings[k]} <= {"backend"}


def test_margins_are_lines_for_a_number_and_points_for_levels():
    fit = star.Regression("y ~ age * g + flag", survey(), y_max=30).fit()
    at = {"age": range(20, 70, 5), "g": ["c", "a"]}
    table, ax = fit.margins(at), star.plots.margins(fit, at=at)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["g: c", "g: a"]
    assert_allclose(ax.lines[1].get_xydata().T, [at["age"], table.estimate[:, "a"]])
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == table.upper[:, "a"].max()
    table = fit.margins(by="g", at_least=14)
    ax = star.plots.margins(fit, by="g", at_least=14)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["a", "b", "c"]
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], table[["lower", "upper"]])
    assert len(star.plots.margins(fit, {"g": ["a", "b"]}, by="g").lines) == 3
    ax = star.plots.forest(fit, show="ratios")
    assert_allclose(ax.lines[1].get_xdata(), fit.effects(scale="ratio").estimate)


def test_points_for_groups_and_rows():
    fit = star.Regression("y ~ t + (1 + t | id)", panel(20, slope_sd=1), y_max=30).fit()
    ax, slopes = star.plots.caterpillar(fit, "t | id"), fit.group_effects().estimate["t | id"]
    assert_allclose(ax.lines[1].get_xdata(), slopes.sort_values())
    assert ax.get_yticklabels()[-1].get_text() == slopes.idxmax()
    fit = star.Regression("y ~ x", survey().rename(index="row {}".format)).fit()
    largest = star.diagnostics.influence(fit).cooks_distance.nlargest(3)
    assert [text.get_text() for text in star.plots.influence(fit).texts] == list(largest.index)
    assert star.plots.residuals(fit).get_legend() is not None
