"""`QuantizedRegressor`, against least squares."""

import warnings

import numpy as np
from sklearn.linear_model import LinearRegression

import skdither as sd
from experiments.curves import outliers, read
from experiments.measures import Median, Ratio, Share
from experiments.simulation import Signal, rms


def line(rng, trials, dithered, ratio):
    x = np.linspace(0, 1, 500)[:, None]
    spikes = rng.spawn(1)[0]
    errors, covered = [], []
    for _ in range(trials):
        start, slope = rng.random(), rng.uniform(3, 4)
        truth = start + slope * x[:, 0]
        y = read(rng, truth, ratio, dithered)
        ours = sd.QuantizedRegressor(delta=1).fit(x, y)
        with warnings.catch_warnings(action="ignore", category=sd.ReadingsWarning):
            spoilt = sd.QuantizedRegressor(delta=1).fit(x, y + outliers(spikes, len(y), dithered))
        errors.append(
            [np.mean((each.predict(x) - truth) ** 2) for each in (ours, LinearRegression().fit(x, y), spoilt)]
        )
        deviations = np.array([ours.predict([[0]], return_std=True)[1][0], np.sqrt(ours.covariance_[0, 0])])
        covered.append(np.abs([ours.intercept_ - start, ours.coef_[0] - slope]) < 1.96 * deviations)
    clean, least_squares, with_outliers = np.transpose(errors)
    intercept_covered, slope_covered = np.transpose(covered)
    return {
        "gain over least squares": Ratio(least_squares, over=clean),
        "cover of the intercept": Share(intercept_covered),
        "cover of the slope": Share(slope_covered),
        "cost of 1% outliers": Ratio(with_outliers, over=clean),
    }


def quiet_scatter(rng, trials):
    """At the least values of σ, the approximation of about one of these fits in twenty does not settle."""
    off = []
    for _ in range(trials):
        x = rng.standard_normal((250, 1))
        slope = rng.uniform(-1, 1)
        fitted = sd.QuantizedRegressor(delta=1).fit(x, np.round(rng.normal(0.3 + slope * x[:, 0], 0.06)))
        off.append(abs(fitted.coef_[0] - slope) / np.sqrt(fitted.covariance_[0, 0]))
    return {"six standard errors off": Share(np.greater(off, 6))}


def flawed_noise(rng, trials, feature, flaw, n):
    time = np.linspace(-1, 1, n)
    noise = 2 * rng.standard_normal((n, trials))
    if flaw == "wander":
        noise += Signal(rng, n, 3, trials, memory=np.exp(-40 / n)).values
    if flaw == "growing":
        noise *= np.exp(1.5 * time)[:, None]
    misses, errors, plain_errors, warned = [], [], [], []
    for each in noise.T:
        x = {"time": time, "two groups": 1.0 * (time > 0.6), "shuffled": rng.permutation(time)}[feature]
        y = np.round(rng.random() + 4 * x + each)
        rows = np.argsort(y, kind="stable") if flaw == "none, sorted by target" else slice(None)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted = sd.QuantizedRegressor(delta=1).fit(x[rows, None], y[rows])
        misses.append(fitted.coef_[0] - 4)
        errors.append(np.sqrt(fitted.covariance_[0, 0]))
        plain_errors.append(np.sqrt(np.polyfit(x, y, 1, cov=True)[1][0, 0]))
        warned.append(any(str(warning.message).startswith("drift") for warning in caught))
    return {
        "cover": Share(np.abs(misses) < 1.96 * np.array(errors)),
        "with least squares' errors": Share(np.abs(misses) < 1.96 * np.array(plain_errors)),
        "width ×": Median(np.array(errors) / rms(misses)),
        "widened by a tenth": Share(np.divide(errors, plain_errors) > 1.1),
        "warned of drift": Share(warned),
    }
