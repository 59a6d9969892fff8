"""Least squares, a lasso, a random forest and boosting as count models of RAND's doctor visits.

People appear in the table once a year, in adjacent rows, so the split and the folds are by blocks
of rows. A random split would reward a learner for recognising a person.
"""

import argparse
import time

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from statsmodels.datasets import randhie

from pymc_star.sklearn import STARRegressor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=20_190)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
data = randhie.load_pandas().data[: arguments.rows]
X = data.drop(columns="mdvis")
y = data["mdvis"]
test = np.arange(len(y)) // 100 % 4 == 0

lasso = make_pipeline(PolynomialFeatures(2, include_bias=False), StandardScaler(), Lasso(0.03))
models = {
    "least squares": STARRegressor(),
    "lasso with interactions": STARRegressor(lasso),
    "random forest": STARRegressor(RandomForestRegressor(50, min_samples_leaf=30), cv=KFold(5)),
    "boosting": STARRegressor(HistGradientBoostingRegressor(max_iter=50, max_depth=3), cv=KFold(5)),
}
rows = {}
for name, model in models.items():
    start = time.perf_counter()
    model.set_params(random_state=arguments.seed, verbose=True).fit(X[~test], y[~test])
    rows[name] = {
        "log score": model.log_score(X[test], y[test]).mean(),
        "RMSE": np.sqrt(np.mean((model.predict(X[test]) - y[test]) ** 2)),
        "residual SD": model.residuals(X[test], y[test], random_seed=arguments.seed).std(),
        "EM iterations": model.n_iter_,
        "seconds": time.perf_counter() - start,
    }
table = pd.DataFrame.from_dict(rows, orient="index")
print(f"On {test.sum():,} held-out rows (a higher log score is better):")
print(table.round(3))
