"""Readings at a rail, whether or not its limit was given.

With no limit given, a rail shows as an outermost code that holds far more readings than a Gaussian's end would. The
statistic is the gain in log-likelihood from reading that code as a rail. Each of its n readings then has the whole tail
T, and not T less the part B beyond the code, so the gain is

    −n·log(1 − B/T).

A steady input has the codes' mean, and their variance less 1/12 (Sheppard's correction).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from skdither._checks.dither import dither_records, fit_rough_line
from skdither._checks.fit import Finding, Fit
from skdither._checks.precision import printing_error
from skdither._integration import Answer
from skdither._readings import UNDER_TWO_STEPS, Instrument, Levels, is_whole, raw_codes
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

_LEAST_GAIN = 5.5
"""It is about the number of readings expected beyond the last code, so none lie there with the chance e^−5.5."""
_LEAST_SHARE, _FEWEST_IN_PILE = 0.08, 5
"""Of the readings. A lighter end could not bias the estimate by much."""
_LEAST_BEYOND = 0.015
"""The share of the Gaussian beyond the code. Further out in its tail, real noise is no Gaussian anyway."""
_LEAST_OVER_NEXT = 0.7
_OVER_NEXT_IF_TREND = 2
_OVER_NEXT_IF_HUM = 4.0
"""A pile holds over so many times the readings of the next code. A trend also ends abruptly, but with no more there
than beside it. The last code of a pure sine holds up to 2.4 times the next, and chance adds to that."""
_TRENDING = 0.5
"""Readings that are worth a smaller share of their number may be a trend."""
_LEAST_VARIANCE = 0.01
"""Of the input. That of quiet codes may be less than what rounding is taken to add."""
_FEWEST_BITS = 6
"""A smaller power of two is as likely a true limit as one that is off by one."""
_ON_THE_CODE = 0.1
"""In steps, for printing."""
_MERGES_CODES = 0.15
"""In steps. Printing with a greater error has rounded to over half a step, so that it may have merged codes."""


def clipped(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "clipped",
        fit.good.has_rail,
        "Some readings are clipped at a limit and count only as bounds. Lower the gain or shift the input to use them.",
    )
    yield Finding(
        "stuck_at_rail",
        answer.stuck,
        "Every reading is stuck at a rail, so the value has one bound only. Bring it into the converter's range.",
    )


def pile_up(fit: Fit, answer: Answer) -> Iterator[Finding]:
    instrument = fit.instrument
    if instrument.edges is not None or instrument.wraps:
        return
    codes = fit.good if fit.codes is None else fit.codes
    if codes.each_once and not instrument.has_rails:
        return
    as_logged = fit.origin.position(np.array([codes.least, codes.greatest]) - instrument.truncation)
    found = _heavy_ends(fit, codes)
    if instrument.has_rails:
        found[:, 1] |= _is_one_code_short(codes, as_logged[1], instrument, fit.origin.delta)
    if not found.any():
        return
    error, explains_gaps = printing_error(fit)
    counts_mislead = fit.split | (explains_gaps & (error > _MERGES_CODES))
    low = np.where(found[:, 0], as_logged[0], instrument.low)
    high = np.where(found[:, 1], as_logged[1], instrument.high)
    other_cause = "" if fit.dither_is_recorded else " If a dither was added, give dither."
    yield Finding(
        "pile_up",
        found.any(axis=1) & ~counts_mislead,
        "Readings pile up on an outermost level, as at a rail, which biases the estimate. If the converter ends "
        "there, give limits=({pile_low:z.12g}, {pile_high:z.12g})." + other_cause,
        {"pile_low": low, "pile_high": high},
    )


def _heavy_ends(fit: Fit, codes: Levels) -> Array:
    """Of shape (columns, 2)."""
    found = piles_up(codes, fit.efficiency, fit.hums, _inputs_along(fit) if fit.moves else None)
    if fit.dither_is_recorded and not fit.moves and found.any():
        # A wide dither also spreads the codes evenly, and ends them abruptly.
        rows = np.flatnonzero(found.any(axis=1))
        record = dither_records(fit)[0].select(rows)
        found[rows] &= _line_runs_past_the_ends(record.codes, record.dither, record.good)
    return found & ~fit.good.rails.T


class _InputsAtEnds(NamedTuple):
    """For the readings on the lowest code and on the highest: the mean of their input, and its deviation."""

    centre: Array
    deviation: Array


def piles_up(codes: Levels, efficiency: Array, hums: Array | bool, inputs: _InputsAtEnds | None) -> Array:
    """Of shape (columns, 2), for the lowest and the highest code. The ``inputs`` default to the codes' own moments."""
    piled = np.zeros((len(codes), 2), dtype=bool)
    if codes.is_unweighted:
        return piled
    n_on_end = codes.outermost_weights.T
    heavy = n_on_end >= np.maximum(_LEAST_SHARE * codes.count[:, None], _FEWEST_IN_PILE)
    rows = np.flatnonzero((codes.size > 2) & heavy.any(axis=1))
    if len(rows):
        humming = np.broadcast_to(hums, len(codes))[rows]
        piled[rows] = _are_piles(codes.select(rows), heavy[rows], efficiency[rows], humming, inputs)
    return piled


def _are_piles(codes: Levels, heavy: Array, efficiency: Array, hums: Array, inputs: _InputsAtEnds | None) -> Array:
    rows = np.arange(len(codes))[:, None]
    outermost = np.column_stack([np.zeros_like(codes.size), codes.size - 1])
    next_in = outermost + np.array([1, -1])
    n_on_end = codes.weights[rows, outermost]
    n_on_next = codes.weights[rows, next_in]

    centre, deviation = inputs or _inputs_of(codes)
    distance = (codes.values[rows, outermost] - centre) * [-1, 1]
    tail = ndtr((0.5 - distance) / deviation)
    beyond = ndtr((-0.5 - distance) / deviation)
    share_beyond = np.minimum(beyond / (tail + 1e-300), 1 - 1e-12)
    gain = n_on_end * efficiency[:, None] * -np.log1p(-share_beyond)
    found = heavy & (gain > _LEAST_GAIN) & (beyond > _LEAST_BEYOND) & (n_on_end > _LEAST_OVER_NEXT * n_on_next)

    may_be_trend = found.all(axis=1) | (efficiency < _TRENDING)
    over_next = np.select([hums, may_be_trend], [_OVER_NEXT_IF_HUM, _OVER_NEXT_IF_TREND], _LEAST_OVER_NEXT)
    # A missing code leaves its neighbours heavy.
    gap = np.abs(codes.values[rows, outermost] - codes.values[rows, next_in])
    beside_missing_code = (gap > UNDER_TWO_STEPS) & (n_on_next >= _FEWEST_IN_PILE)
    return found & (n_on_end > over_next[:, None] * n_on_next) & ~beside_missing_code


def _inputs_of(codes: Levels) -> _InputsAtEnds:
    """For a steady value, by Sheppard's correction."""
    _, mean, variance = codes.moments()
    deviation = np.sqrt(np.maximum(variance - UNIFORM_VARIANCE, _LEAST_VARIANCE))
    return _InputsAtEnds(mean[:, None], deviation[:, None])


def _inputs_along(fit: Fit) -> _InputsAtEnds:
    """For a value that moves."""
    assert fit.series is not None
    assert fit.value is not None
    inputs = fit.value if fit.series.dither is None else fit.value + fit.series.dither
    codes = raw_codes(fit.series)
    centre = [inputs[codes == end].mean() for end in (codes.min(), codes.max())]
    # Too large a stated σ must not make a pile of any outermost level.
    deviation = np.minimum(fit.answer.sigma, np.sqrt(fit.residuals.variance)) + 1e-9
    return _InputsAtEnds(np.array([centre]), deviation)


def _line_runs_past_the_ends(codes: Array, dither: Array, weights: Array) -> Array:
    """Of shape (columns, 2): whether the codes' own line against the dither expects readings beyond the outermost."""
    line = fit_rough_line(codes, None, dither, weights)
    inputs = codes - line.residuals
    ratio = line.ratio[:, None]
    lowest = codes.min(axis=1, where=weights > 0, initial=np.inf, keepdims=True)
    highest = codes.max(axis=1, where=weights > 0, initial=-np.inf, keepdims=True)
    n_below = (weights * ndtr((lowest - 0.5 - inputs) / ratio)).sum(axis=1)
    n_above = (weights * ndtr((inputs - highest - 0.5) / ratio)).sum(axis=1)
    return np.column_stack([n_below, n_above]) > _LEAST_GAIN


def _is_one_code_short(codes: Levels, highest: Array, instrument: Instrument, delta: Array) -> Array:
    """Whether most readings are on the ``highest`` code, and that is 2ⁿ − 1 where the limit was given as 2ⁿ."""
    n_codes = (instrument.high - np.nan_to_num(instrument.low, neginf=0)) / delta
    n_bits = np.log2(np.clip(n_codes, 1, 1e30))
    is_a_power_of_two = is_whole(n_bits) & (n_bits >= _FEWEST_BITS)
    just_below_limit = np.abs((instrument.high - highest) / delta - 1) < _ON_THE_CODE
    _, on_highest = codes.outermost_weights
    return is_a_power_of_two & just_below_limit & (on_highest > 0.5 * codes.count)
