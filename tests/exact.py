"""The model in 120-digit arithmetic."""

import mpmath as mp

mp.mp.dps = 120


def log_interval(a, b):
    if a + b < 0:
        a, b = -b, -a
    return mp.log(mp.ncdf(-a) - mp.ncdf(-b))


def box_cox(t, lam):
    return mp.log(t) if lam == 0 else mp.expm1(lam * mp.log(t)) / lam


def log_pmf(y, mu, sigma, g, y_max=None):
    low = -mp.inf if y == 0 else g(mp.mpf(y))
    high = mp.inf if y == y_max else g(mp.mpf(y) + 1)
    return log_interval((low - mu) / sigma, (high - mu) / sigma)


def with_gradient(function, *point):
    """The value and each partial derivative, as floats."""
    point, h = [mp.mpf(float(x)) for x in point], mp.mpf(10) ** -40
    result = [function(*point)]
    for i in range(len(point)):
        ends = [function(*point[:i], point[i] + step, *point[i + 1 :]) for step in (h, -h)]
        result.append((ends[0] - ends[1]) / (2 * h))
    return [float(value) for value in result]
