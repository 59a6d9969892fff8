"""Robust margins: the model's predictions, corrected by a regression of their residuals.

Let t be what is observed of the target, m its prediction, and v = m (1 - m / c) with c the top of
its range and a floor above 0. Then

    delta = (X'WVX)^-1 X'W (t - m)        and        m*(x) = m(x) + v(x) x'delta.

A robust margin is the usual margin of m*. docs/method/margins.md, "Robust margins", has the rest.

- `columns.py` has the columns of x that come from the model.
- `cells.py` has its indicators, for the levels of `by` crossed with the levels that are set.
- `correction.py` solves for delta.
- `averages.py` averages m*, and gives each row's influence on the result.
- `small_samples.py` has the errors' allowance for leverage, and their degrees of freedom.
- `jackknife.py` has that allowance for the clusters of a model with smooths.
- `model_gradient.py` has what the estimation of the model adds to the error of a curve.
- `gaps.py` tests whether the model's own margins differ from these by more than chance.
- `remainders.py` measures what the correction leaves, where a margin still relies on the formula.
"""
