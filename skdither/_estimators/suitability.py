"""Whether the readings suit one of the paper's estimators, and bear out the step, σ and dither that it was given.

Those estimators cost a few nanoseconds a reading. So outliers are sought only in columns that are wide enough to have
any, and the other checks look at a sample of the columns and rows.


σ is contradicted if half or twice of it is far likelier, with L the likelihood and μ its maximum at the given σ:

    Σ over columns [log L(μ, cσ) − log L(μ, σ) − 1] > −log(false alarms),    c = ½ or 2.

That is Markov's bound on a likelihood ratio. The 1 pays for each fitted μ. A single column may also pass it alone.

The dither is put to the tests that ``estimate`` makes.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from skdither._checks import (
    FAULT_SENTENCES,
    Fault,
    Record,
    codes_miss_the_step,
    find_mismatch,
    has_uneven_dither,
)
from skdither._integration import Posterior
from skdither._kernels import log_probability, maximise_by_newton
from skdither._outliers import screen
from skdither._readings import (
    UNDER_TWO_STEPS,
    Block,
    Instrument,
    Layout,
    Levels,
    Quantities,
    Readings,
    Spacing,
    chances_of_misuse,
    code_levels,
    name_columns,
    on_grid,
    run_kernel,
    warn,
)
from skdither._step import find_steps
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE

# Warnings.

DOUBT, _FALSE_ALARM = 2e-3, 1e-6
"""For a whole fit, however many columns it has: the chance of a sign that is worth a word, and of one that is sure."""
_SUSPICIOUS, _CERTAIN = 1, 2


def grade(plain_chance: Array, wrong_step_chance: Array, n_columns: int) -> Fields:
    return {"plain": _grade_of(plain_chance, n_columns), "wrong_step": _grade_of(wrong_step_chance, n_columns)}


def _grade_of(chance: Array, n_columns: int) -> Array:
    """Reduce each column's chance of looking as it does to a byte."""
    return (chance < 1e-2).astype(np.int8) + (chance < _FALSE_ALARM / n_columns)


def convicted(grades: Array) -> Array:
    """Columns whose signs are clear by themselves, or are weak but shared by most."""
    suspicious = grades >= _SUSPICIOUS
    return suspicious if np.count_nonzero(suspicious) > max(0.5 * len(grades), 4) else grades == _CERTAIN


def beyond_luck(flagged: Array, false_alarm: float) -> Array:
    """The columns that are ``flagged``, unless they are no more than the false alarms of so many."""
    n_flagged = int(flagged.sum())
    return flagged & bool(n_flagged and bdtrc(n_flagged - 1, len(flagged), false_alarm) < DOUBT)


def warn_of_plain(readings: Readings, grades: Array, estimator: str) -> None:
    if (where := convicted(grades)).any():
        warn(
            f"{estimator} is made for dithered readings, but those in {name_columns(readings.name, where)} are "
            "plain: they sit on one grid. Use QuantizedMLEstimator or skdither.estimate."
        )


def warn_of_step(readings: Readings, where: Array, finding: str = "") -> None:
    if where.any():
        warn(
            f"The spread of the readings in {name_columns(readings.name, where)} contradicts delta or sigma. {finding}"
            "Set delta to the quantizer's step, and sigma to the noise before it, both in the readings' unit. "
            "Either is learnt from the readings if it is None."
        )


def warn_of_outliers(readings: Readings, where: Array, estimator: str) -> None:
    if where.any():
        warn(
            f"Some readings in {name_columns(readings.name, where)} lie far from the rest, and {estimator} takes "
            "them at face value. Use PosteriorMeanEstimator, which finds outliers and allows for them."
        )


# Outliers.

_QUIET = 3.0
"""With σ unknown, a range of this many steps is let pass."""


def may_have_outliers(block: Block, ratio: Array) -> Array:
    """Which summarised columns are worth sorting: those wider than a stated σ, or else their first few, would have."""
    assert block.summary is not None
    spread = block.summary.spread
    suspect = spread > np.where(np.isnan(ratio), _QUIET / 5, 0.33 + 1.6 * ratio)
    if (rows := np.flatnonzero(suspect & np.isnan(ratio))).size:
        first = np.sort(block.steps[rows], axis=1)
        # The shortest third of 16 Gaussian readings spans about half a deviation, and seldom under a fifth.
        third = max(first.shape[1] // 3, 1)
        suspect[rows] = ~(
            spread[rows] < 5 * np.fmin.reduce(first[:, third:] - first[:, :-third], axis=1, initial=np.inf)
        )
    return suspect


def has_outliers(block: Block, ratio: Array, rate: float) -> Array:
    """For a sorted block: the test that ``estimate`` makes, at the given rate of false alarms."""
    least, greatest = block.extremes()
    # Nothing is wrong with readings that the step and the noise explain, whichever are the outermost.
    found = (greatest - least > np.where(np.isnan(ratio), _QUIET, 1.25 + 8 * ratio)) & (block.count >= 4)
    if (rows := np.flatnonzero(found)).size:
        levels, spacing = on_grid(block.select(rows))
        found[rows] = screen(levels, spacing.repeats, ratio[rows], rate).finds_any
    return found


class _Screened(NamedTuple):
    good: Levels
    spacing: Spacing
    low: Array
    high: Array

    def spares(self, steps: Array) -> Array:
        return (steps >= self.low[:, None]) & (steps <= self.high[:, None])


def without_outliers(block: Block) -> _Screened:
    """A sorted block's levels, less the outliers that they show by themselves."""
    levels, spacing = on_grid(block)
    ranges = screen(levels, spacing.repeats).good
    return _Screened(levels.inside(ranges), spacing, *ranges)


# The step, σ and the dither.

_FEWEST_COLUMNS = 8
_READINGS_FOR_SIGMA, _READINGS_FOR_DITHER = 2**12, 2**16
_LEAST_RATIO = 1e-3
"""Of σ/Δ. Less noise than this may come of printing the readings."""
_MOST_ITERATIONS = 100
_SLIGHT_GAIN = 0.1
"""A gain that is off by a smaller part may well be real and plain to see, but does too little harm to refuse."""
_CAUSES = {
    Fault.OTHER_GAIN: (
        "They show a gain of about {gain:.3g}, so its unit or its sign is wrong. Multiply it by that, or let "
        "PosteriorMeanEstimator(dither_gain='auto') learn the gain. If instead the value drifts in time with the "
        "dither, subtract that yourself, or use smooth."
    ),
    Fault.REVERSED: "They fall as it rises, so it has the wrong sign. Negate it, and give it in the readings' unit.",
    Fault.UNEXPLAINED: (
        "Give it in the readings' unit, not as a DAC's codes. Check its sign, that it reaches the converter, and that "
        "each dither is on the row of its own reading."
    ),
    Fault.FOLLOWS_NEXT: FAULT_SENTENCES[Fault.FOLLOWS_NEXT],
    Fault.FOLLOWS_LAST: FAULT_SENTENCES[Fault.FOLLOWS_LAST],
}


def _spread_over(readings: Readings, n_readings: int) -> Array:
    """Which columns to take, for about so many readings."""
    chosen = np.zeros(readings.n_columns, dtype=bool)
    n_chosen = max(n_readings // readings.n_rows, _FEWEST_COLUMNS)
    chosen[np.linspace(0, len(chosen) - 1, min(n_chosen, len(chosen))).astype(int)] = True
    return chosen


def _sample(readings: Readings, chosen: Array, n_readings: int) -> Readings:
    """The raw values of those columns. Rows of a long record are drawn at random, lest they keep time with it."""
    part, columns = readings.only(chosen), slice(0, np.count_nonzero(chosen))
    values, offset = replace(part, subtracted=None).floats(columns)
    weights = None if part.weights is None else part.gather(part.weights, columns)
    dither = None if part.subtracted is None else part.dither_floats(columns, values)

    most_rows = n_readings // _FEWEST_COLUMNS
    if weights is None and part.n_rows > most_rows:
        rows = np.sort(np.random.default_rng(0).choice(part.n_rows, most_rows, replace=False))
        values, dither = values[:, rows], None if dither is None else dither[:, rows]
    return Readings(values, weights, offset=offset, subtracted=dither)


def off_the_step(readings: Readings, instrument: Instrument) -> Array:
    """Which of the sampled columns keep to another grid, or spread too little for the step."""
    chosen = _spread_over(readings, _READINGS_FOR_SIGMA)
    codes = replace(_sample(readings, chosen, _READINGS_FOR_SIGMA), subtracted=None)
    bare = Instrument.of(instrument.select(chosen).delta)
    found = run_kernel(
        lambda block: {"chance": chances_of_misuse(block)[1]}, codes, bare, layout=Layout.SORTED, n_jobs=None
    )
    where = np.zeros_like(chosen)
    where[chosen] = _convicted(found)
    if where.any():
        # One level and an error code look like another grid too.
        where[chosen] &= find_steps(Quantities.of(codes), np.asarray(np.nan), None).census.n_gaps > 0
    return where


def _convicted(found: Fields) -> Array:
    return convicted(_grade_of(np.nan_to_num(found["chance"], nan=1), len(found["chance"])))


def check_sigma(readings: Readings, instrument: Instrument, location: Array, wrong_step: Array) -> None:
    """Warn once: of the sampled columns that contradict σ, and of those that the fit found to have a ``wrong_step``."""
    chosen = _spread_over(readings, _READINGS_FOR_SIGMA)
    chosen[np.flatnonzero(wrong_step)[:_FEWEST_COLUMNS]] = True
    sample = _sample(readings, chosen, _READINGS_FOR_SIGMA)
    instrument = instrument.select(chosen)
    run = partial(run_kernel, readings=sample, instrument=instrument, layout=Layout.SORTED, n_jobs=None)

    contradicted = _favour_another_sigma(_at_a_glance(sample, instrument, location[chosen]))
    if contradicted.any():
        contradicted = _favour_another_sigma(run(_with_care))
    if not contradicted.any():
        warn_of_step(readings, wrong_step)
        return

    shown = np.median(run(_own_sigma)["sigma"][contradicted])
    given = np.median(np.broadcast_to(instrument.sigma, len(contradicted))[contradicted])
    where = np.zeros_like(chosen)
    where[np.flatnonzero(wrong_step)] = True
    where[chosen] |= contradicted
    warn_of_step(readings, where, f"With that delta, they show a sigma of {shown:.2g}, not {given:.3g}. ")


def _at_a_glance(sample: Readings, instrument: Instrument, location: Array) -> Fields:
    """This clears most fits. Outliers, or an estimate that is far from the likeliest, may make it cry wolf."""
    values, offset = sample.all_floats()
    residuals = (values - (location - offset)[:, None]) / instrument.delta[..., None] + instrument.truncation
    weights = np.isfinite(residuals) * (1.0 if sample.weights is None else sample.weights)
    return _log_ratios(np.where(weights > 0, residuals, 0), weights, instrument.sigma / instrument.delta)


def _with_care(block: Block) -> Fields:
    screened = without_outliers(block)
    weights = screened.spares(block.steps) * (1.0 if block.weights is None else block.weights)
    location = maximise_by_newton(replace(block, weights=weights), _MOST_ITERATIONS)["location"]
    return _log_ratios(screened.good.values - location[:, None], screened.good.weights, block.ratio)


def _own_sigma(block: Block) -> Fields:
    good = without_outliers(block).good
    return {"sigma": Posterior(None).integrate(good, np.full(len(block), np.nan)).sigma}


def _log_ratios(residuals: Array, weights: Array, ratio: Array) -> Fields:
    ratios = np.multiply.outer([1, 0.5, 2], np.broadcast_to(np.maximum(ratio, _LEAST_RATIO), len(residuals)))
    given, half, twice = (weights * log_probability(residuals, None, ratios[..., None])).sum(axis=2)
    return {"half": half - given - 1, "twice": twice - given - 1}


def _favour_another_sigma(log_ratios: Fields) -> Array:
    excess = np.nan_to_num([log_ratios["half"], log_ratios["twice"]])
    proof = -np.log(_FALSE_ALARM)
    together = excess.sum(axis=1, keepdims=True) > proof
    return np.asarray((excess > np.where(together, 0, proof)).any(axis=0))


def check_dither(readings: Readings, instrument: Instrument) -> None:
    """Refuse a record that most columns plainly contradict, and warn of lesser doubt."""
    chosen = _spread_over(readings, _READINGS_FOR_DITHER)
    sample = _sample(readings, chosen, _READINGS_FOR_DITHER)
    codes = replace(sample, dither=sample.subtracted, subtracted=None)
    bare = replace(instrument.select(chosen), sigma=np.asarray(np.nan), rounding="nearest")
    found = run_kernel(_mismatch, codes, bare, layout=Layout.SORTED_AND_SERIES, n_jobs=None)

    convicted = _convicted(found)
    doubted = convicted | (found["chance"] < DOUBT / len(convicted))
    if not doubted.any():
        return
    fault = Fault(int(np.bincount(found["fault"][doubted]).argmax()))
    gain = np.median(found["gain"][doubted & (found["fault"] == fault)])
    where = np.zeros_like(chosen)
    where[chosen] = doubted
    cause = _CAUSES[fault].format(gain=gain)
    message = f"The codes in {name_columns(readings.name, where)} contradict the recorded dither. {cause}"
    is_slight = fault is Fault.OTHER_GAIN and abs(gain - 1) < _SLIGHT_GAIN
    if 2 * convicted.sum() > np.count_nonzero(found["count"]) and not is_slight:
        raise ValueError(message)
    warn(message)


def _mismatch(block: Block) -> Fields:
    series = block.series
    assert series is not None
    assert series.dither is not None
    screened = without_outliers(block)
    good = screened.good
    kept = screened.spares(series.steps)
    codes = code_levels(series, kept)
    sigma = np.sqrt(np.maximum(good.variance - UNIFORM_VARIANCE, 0))
    uneven = has_uneven_dither(series, sigma)
    found = find_mismatch(Record.about(good.mean[:, None], series, kept), good, codes, uneven, 0.95)

    # A wrong step spoils the tests. Codes that never reach a neighbour do not show it to be right.
    least_gap = np.min(np.diff(codes.values), axis=1, where=codes.present[:, 1:], initial=np.inf)
    has_other_step = codes_miss_the_step(codes) | (np.isfinite(least_gap) & (least_gap > UNDER_TWO_STEPS))
    shows_no_step = block.instrument.stepless | (block.instrument.inferred & np.isinf(least_gap))
    is_faulty = (found.fault != Fault.NONE) & ~has_other_step & ~shows_no_step
    return {"fault": found.fault, "gain": found.gain, "chance": np.where(is_faulty, ndtr(-found.z), 1)}
