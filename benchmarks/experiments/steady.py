"""A steady value under Gaussian noise, and the instruments that the options describe."""

import warnings

import numpy as np
from scipy import stats

import skdither as sd
from experiments.measures import Mean, Ratio, Share
from experiments.simulation import INDEPENDENT, Signal, any_flag, cover, covers, estimate, fit, flagged, width

PAPER = (
    sd.MeanEstimator,
    sd.MidrangeEstimator,
    sd.AlphaTrimmedEstimator,
    sd.NearlyBestEstimator,
    sd.NonlinearEstimator,
    sd.GGMLEstimator,
    sd.DitheredMLEstimator,
)
ALARMS = ("outliers", "drift", "step_mismatch", "uneven_dither", "pile_up")


def commonest_alarm(*results):
    return max((flagged(result, name) for name in ALARMS for result in results), key=lambda share: share.figure)


def gaussian_noise(rng, trials, n, ratio):
    signal = Signal(rng, n, ratio, trials)
    dithered = signal.record()
    plain = signal.record(dither=None)
    known, unknown, undithered = fit(dithered, sigma=ratio), fit(dithered), fit(plain)
    papers = (make(sigma=ratio).fit(dithered.readings).location_ for make in PAPER)
    papers_best = min(papers, key=lambda location: signal.squared_errors(location).mean())
    auto = sd.AutoDitherEstimator(n_jobs=-1).fit(dithered.readings)
    return {
        "RMS error, told σ": f"{np.sqrt(signal.squared_errors(known.location).mean()):#.3g}",
        "MSE ×, not told": signal.error_ratio(unknown.location, known.location),
        "MSE ×, the paper's best": signal.error_ratio(papers_best, known.location),
        "MSE ×, Auto, not told": signal.error_ratio(auto.location_, known.location),
        "cover, told σ": signal.cover(known),
        "cover, not told": signal.cover(unknown),
        "cover, plain": signal.cover(undithered),
        "false alarms": commonest_alarm(known, unknown, undithered),
    }


def sigma_interval(rng, trials, n, ratio):
    signal = Signal(rng, n, ratio, trials)
    measures = {}
    for kind, dithered in (("plain", False), ("dithered", True)):
        result = estimate(signal.readings(dithered))
        measures[f"{kind}: cover"] = Share((result.sigma_low <= ratio) & (ratio <= result.sigma_high))
        measures[f"{kind}: usual ends"] = f"{np.median(result.sigma_low):.2g} to {np.median(result.sigma_high):.2g}"
    return measures


def pooled_sigma_interval(rng, trials, n, ratio, n_columns, dithered):
    """A trial is a whole frame."""
    results = [estimate(Signal(rng, n, ratio, n_columns).readings(dithered), sigma="pooled") for _ in range(trials)]
    return {"cover": Share([np.median(each.sigma_low) <= ratio <= np.median(each.sigma_high) for each in results])}


def cost_of_the_checks(rng, trials, n, ratio, dithered):
    """On sound readings, the default call against one that looks for no outlier, correlation or odd shape."""
    signal = Signal(rng, n, ratio, trials)
    readings = signal.readings(dithered)
    result = estimate(readings)
    naive = estimate(readings, **INDEPENDENT)
    gaussian = estimate(readings, noise="gaussian")
    moved = np.max([abs(getattr(result, name) - getattr(naive, name)) for name in ("location", "low", "high")], axis=0)
    return {
        "same answer": Share(moved <= 0.05 * naive.standard_error),
        "all readings effective": Share(result.n_effective == n),
        "width ×": Ratio(width(result), over=width(naive)),
        "MSE ×": signal.error_ratio(result.location, naive.location),
        "MSE over the Gaussian's": signal.error_ratio(result.location, gaussian.location),
    }


def plain_readings(rng, trials, n, ratio):
    """What not knowing the shape of the noise costs, against ``noise="gaussian"``."""
    signal = Signal(rng, n, ratio, trials)
    readings = signal.readings(dithered=False)
    result = estimate(readings)
    gaussian = estimate(readings, noise="gaussian")
    return {
        "half-width": Mean(width(result) / 2),
        "width ×": Ratio(width(result), over=width(gaussian)),
        "Gaussian: cover": signal.cover(gaussian),
        "Gaussian: half-width": Mean(width(gaussian) / 2),
    }


def quiet_value(rng, trials, position):
    """At one place in the step."""
    return {"cover": cover(estimate(np.round(rng.normal(position, 0.02, (125, trials)))), position)}


def clock_ticks(rng, trials, n, fraction, jitter):
    """The value plus a random phase, rounded down."""
    ticks = np.floor(rng.normal(fraction, jitter, (n, trials)) + rng.random((n, trials)))
    result = estimate(ticks, noise="uniform")
    return {"cover": cover(result, fraction), "outliers": flagged(result, "outliers")}


def ramp_of_dither(rng, trials, n, ratio, told):
    ramp = np.arange(n) / n - 0.5
    codes = np.round(Signal(rng, n, ratio, trials).values + ramp[:, None])
    return {"false alarms": commonest_alarm(estimate(codes, dither=ramp, sigma=ratio if told else None))}


def rail(rng, trials, dither, sigma):
    """Three readings in ten are clipped."""
    signal = Signal(rng, 125, 1.0, trials)
    result = fit(signal.record(dither=dither, limits=(None, 1)), sigma=sigma, limits=(None, 1))
    return {"bias": Mean(result.location - signal.truth), "cover": signal.cover(result)}


def with_a_rail_at_zero(readings, truth):
    result = estimate(readings, limits=(None, 0))
    errors = (result.location - truth) ** 2
    return {"MSE ×": Ratio(errors, over=(readings.mean(axis=0) - truth) ** 2), "cover": cover(result, truth)}


def near_a_rail(rng, trials, n, ratio, dithered):
    """The values run from a step and two σ inside the rail to one σ beyond it."""
    truth = rng.uniform(-2 * ratio - 1, ratio, trials)
    dither = rng.uniform(-0.5, 0.5, (n, trials)) * dithered
    readings = np.minimum(np.round(rng.normal(truth, ratio, dither.shape) + dither), 0) - dither
    return with_a_rail_at_zero(readings, truth)


def beyond_a_rail(rng, trials, n, ratio, n_sigmas):
    truth = np.full(trials, n_sigmas * ratio - 0.5)
    readings = np.minimum(np.round(rng.normal(truth, ratio, (n, trials))), 0)
    return with_a_rail_at_zero(readings, truth)


def untold_rail(rng, trials, ratio, dither):
    """About half the readings are clipped."""
    signal = Signal(rng, 400, ratio, trials)
    record = signal.record(dither=dither, limits=(0, None))
    untold = fit(record)
    told = fit(record, limits=(0, None))
    return {
        "limits advised": flagged(untold, "pile_up", "limits=(0, None)"),
        "other flags": any_flag(untold, apart_from=["pile_up"]),
        "told: cover": signal.cover(told),
        "told: outliers": flagged(told, "outliers"),
    }


def few_digits(rng, trials, step, digits):
    """Codes that were scaled, and printed with few digits."""
    signal = Signal(rng, 1000, 0.5, trials)
    whole = rng.integers(100, 900, trials)
    result = sd.estimate(np.round((signal.readings(dithered=False) + whole) * step, digits), delta=step)
    return {
        "cover": cover(result, (signal.truth + whole) * step),
        "flagged": flagged(result, "precision"),
        "false alarms": commonest_alarm(result),
    }


def pool(rng, trials, n, ratio, dithered):
    signal = Signal(rng, n, ratio, trials)
    result = estimate(signal.readings(dithered), sigma="pooled")
    return {"cover": signal.cover(result), "said to differ": flagged(result, "step_mismatch")}


def noisier_in_a_pool(rng, trials, n, share, ratio):
    """So great a ``share`` of the quantities has three times the noise. The trials are those."""
    noisier = np.arange(round(trials / share)) < trials
    signal = Signal(rng, n, np.where(noisier, 3, 1) * ratio, len(noisier))
    result = estimate(signal.readings(dithered=False), sigma="pooled")
    said = np.array(flagged(result, "step_mismatch", "pooled sigma").values)
    return {
        "flagged": Share(said[noisier]),
        "others flagged": Share(said[~noisier]),
        "cover, if flagged": Share(covers(result, signal.truth)[said & noisier]),
    }


def glitches_in_a_pool(rng, trials, n, ratio, dithered):
    """One reading in 200 is a level or two off."""
    signal = Signal(rng, n, ratio, trials)
    glitches = (rng.random((n, trials)) < 0.005) * rng.choice([-2, -1, 1, 2], (n, trials))
    result = estimate(signal.readings(dithered) + glitches, sigma="pooled")
    return {"cover": signal.cover(result), "said to differ": flagged(result, "step_mismatch")}


def round_a_circle(rng, trials, spread):
    """In degrees."""
    truth = rng.uniform(0, 360, trials)
    readings = np.round(rng.normal(truth, spread, (100, trials))) % 360
    result = sd.estimate(readings, period=360)
    ours, theirs = ((each - truth + 180) % 360 - 180 for each in (result.location, stats.circmean(readings, 360, 0, 0)))
    return {
        "MSE over the circular mean's": Ratio(ours**2, over=theirs**2),
        "cover": cover(result, result.location - ours),
        "whole circle": Share(width(result) > 359.99),
    }


def papers_warnings(rng, trials, n, n_columns, ratio):
    """A trial is a whole fit to sound readings."""
    warned = []
    for trial in range(trials):
        readings = Signal(rng, n, ratio, n_columns).readings(dithered=trial % 4 < 2)
        with warnings.catch_warnings(record=True, action="always") as caught:
            sd.MeanEstimator(sigma=ratio if trial % 2 else None).fit(readings)
        warned.append(bool(caught))
    return {"warned": Share(warned)}


def forecast(rng, trials, n, where):
    """The squared error that `advise` forecasts, against what following its advice gives."""
    first, second = sd.theory.xi1(n), sd.theory.xi2(n)
    ratios = {"no noise": 0, "below ξ1": 0.999 * first, "ξ1": first, "between": np.sqrt(first * second), "ξ2": second}
    ratio = ratios.get(where, 0.01)
    advice = sd.advise(delta=1, sigma=ratio, n_readings=n, can_subtract=where != "Gaussian dither")
    signal = Signal(rng, n, ratio, trials)
    readings = signal.record(dither=advice.dither, dither_sigma=advice.dither_sigma).readings
    followed = signal.squared_errors(advice.estimator.fit(readings).location_)
    without = signal.squared_errors(signal.readings(dithered=False).mean(axis=0))
    return {
        "MSE over the forecast": Mean(followed / advice.rmse**2),
        "the same, without dither": Mean(without / advice.rmse_without_dither**2),
    }
