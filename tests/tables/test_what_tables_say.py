"""Tables of adjusted means and subgroups, and rows that say what they show."""

import re
import shutil
import subprocess

import pytest

import pymc_star as star
from tests.marks import any_misfit
from tests.references import sqrt_model, survey

DATA = survey(400)

pytestmark = any_misfit


def fit(formula="y ~ x + flag * g", data=DATA, **options):
    return sqrt_model(formula, data, **options).fit()


def cells(table):
    return [f"{r.estimate:.2f} ({r.lower:.2f}, {r.upper:.2f})" for r in table.itertuples()]


@pytest.mark.parametrize("robust", [False, True])
def test_adjusted_means_and_subgroups(robust):
    model = fit()
    means = star.table(model, show="margins", variables="g", robust=robust)
    assert means.frame.iloc[:3, 0].tolist() == cells(
        model.margins({"g": list("abc")}, robust=robust)
    )
    subgroups = star.table(model, variables="flag", by="g", robust=robust)
    assert subgroups.frame.iloc[:3, 0].tolist() == cells(
        model.effects("flag", by="g", robust=robust)
    )
    assert ("obust" in str(subgroups)) == robust


def test_a_misspelt_name_in_at_is_refused():
    with pytest.raises(ValueError, match=r"'X' that at= sets. Did you mean 'x'"):
        star.table(fit(), at={"X": 2})


def test_different_indicators_have_their_own_rows():
    text = str(star.table({"a": fit("y ~ I(age >= 65)"), "b": fit("y ~ I(age < 30)")}))
    assert "\u2265 65" in text
    assert "< 30" in text


def test_one_term_has_one_row_however_it_is_written():
    models = [fit("y ~ x * g"), fit("y ~ C(g) * x")]
    coefficients = star.table(models, show="coefficients").frame
    assert coefficients.iloc[:, 0].tolist() == coefficients.iloc[:, 1].tolist()


def test_two_variables_with_one_label_keep_their_rows():
    model = fit("y ~ x + age")
    table = star.table(model, labels={"x": "Same", "age": "Same"})
    assert len(table.frame) == len(star.table(model).frame)


def test_level_labels_reach_interactions():
    assert (
        str(star.table(fit(), show="coefficients", labels={"g[b]": "Middle"})).count("Middle") == 2
    )


def test_the_least_p_value_of_a_posterior_is_a_bound(seed):
    post = sqrt_model("y ~ x", DATA).sample(method="independence", random_seed=seed)
    assert "<0.002" in str(star.table(post, p_values=True))


def test_text_never_becomes_markup(tmp_path):
    markup = "<script>alert(1)</script>"
    table = star.table(
        {markup: fit()}, labels={"x": markup, "g[b]": markup}, caption=markup, notes=markup
    )
    table.save(tmp_path / "table.html")
    assert "<script>" not in table._repr_html_() + (tmp_path / "table.html").read_text()


def test_greek_letters_are_set_under_the_stated_preamble(tmp_path):
    star.table(fit(), labels={"x": "\u0394 PM\u2082.\u2085, \u03bcg \u2265 5"}).save(
        tmp_path / "t.tex"
    )
    preamble, body = (tmp_path / "t.tex").read_text().split("\n", 1)
    assert body.isascii()
    assert r"\Delta" in body
    if shutil.which("pdflatex"):
        packages = "".join(re.findall(r"\\usepackage\S+?}", preamble))
        document = rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "paper.tex").write_text(document)
        command = ["pdflatex", "-draftmode", "-halt-on-error", "paper.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
