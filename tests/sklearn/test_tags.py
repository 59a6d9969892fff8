"""The estimator's tags are true of a Pipeline."""

import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from pymc_star.sklearn import STARRegressor
from tests.references import survey


@pytest.mark.filterwarnings("ignore:EM did not converge")
@pytest.mark.parametrize(
    ("learner", "takes_missing"),
    [
        (Ridge(), True),
        (make_pipeline(StandardScaler(), Ridge()), False),
        (make_pipeline(StandardScaler(), SimpleImputer(), Ridge()), True),
        (make_pipeline(StandardScaler(), HistGradientBoostingRegressor(max_iter=2)), True),
    ],
)
def test_allow_nan_says_whether_a_fit_takes_missing_predictors(learner, takes_missing, seed):
    data = survey(60)
    X = data[["x", "age"]].assign(x=data.x.mask(data.index < 3)).to_numpy()
    model = STARRegressor(learner, "sqrt", max_iter=2, random_state=seed)
    assert get_tags(model).input_tags.allow_nan == takes_missing
    if takes_missing:
        assert model.fit(X, data.y).n_iter_ == 2
    else:
        with pytest.raises(ValueError, match="NaN"):
            model.fit(X, data.y)
