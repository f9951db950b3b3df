"""Whether the codes contradict the recorded dither, in what way, and where that leaves the value.

`dither_record` has the test statistics, and `dither_line` the line that the codes follow if one of them fails.
See "Checking the recorded dither" in docs/method.md.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from skdither._posterior.checks import dither_record
from skdither._posterior.checks.dither_line import (
    CLEAR_GAIN,
    RoughLine,
    centred,
    fit_rough_line,
    growth_from_order,
    leverage,
    weighted_mean,
)
from skdither._posterior.checks.dither_record import PAST_DOUBT, Record
from skdither._posterior.integration.common.quantiles import gaussian_reach
from skdither._readings.core.block import UNDER_TWO_STEPS
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import Rows
from skdither._types import Array

_MATTERS = 0.015
"""In steps: the RMS by which the dither must be off. Enough readings would show any real gain to be a hair off."""


class Fault(IntEnum):
    NONE = 0
    OTHER_GAIN = 1
    REVERSED = 2
    UNEXPLAINED = 3
    FOLLOWS_NEXT = 4
    FOLLOWS_LAST = 5
    """The codes follow the dither that is recorded on the next row, or on the one before."""


_SHIFTS = Fault.FOLLOWS_NEXT, Fault.FOLLOWS_LAST


@dataclass(frozen=True)
class Mismatch(Rows):
    fault: Array
    gain: Array
    """That the codes show, over the one that was given."""
    offset: Array
    reach: Array
    """In steps: how far the value at dither 0 seems to be from the fitted one, and the doubt about that."""
    z: Array
    """The greatest of the statistics."""

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.full(n, Fault.NONE.value), *np.full((4, n), np.nan))

    def least_reach_of_a_fault(self) -> float:
        return self.reach.min(where=self.fault != Fault.NONE, initial=np.inf)


def find_mismatch(record: Record, good: Levels, codes: Levels, uneven: Array, confidence: float) -> Mismatch:
    """``good`` and ``codes`` are the good readings, with the dither subtracted and without."""
    rivals = _rival_dithers(record)
    statistics = dither_record.rivals(record, list(rivals.values()))
    statistics += [dither_record.trend(record, uneven), dither_record.across_steps(record, good.size)]
    z_of_all = np.array([each.z for each in statistics])

    found = Mismatch.none(len(codes))
    rows = np.flatnonzero(z_of_all.max(axis=0) > PAST_DOUBT)
    if not len(rows):
        return found
    suspects = record.select(rows)
    z = z_of_all[:, rows]
    by_rivals, followed = _best_rival(suspects, z[: len(rivals)] > PAST_DOUBT)
    line = fit_rough_line(suspects.codes, suspects.bounds, followed, suspects.good)

    if record.in_order:
        # Drift or hum may explain a statistic after all.
        z /= [growth_from_order(line.noise, each.regressor[rows]) for each in statistics]
    is_past_doubt = z.max(axis=0) > PAST_DOUBT
    fault = np.where(is_past_doubt, _fault_on_line(by_rivals, line, codes.extent[rows]), Fault.NONE)

    offset = line.height - line.slope * line.centre
    # Rounding may have bent the line by half a step.
    reach = (0.5 + gaussian_reach(confidence) * line.error) * leverage(line.centre, line.spread)
    return found.with_rows(rows, Mismatch(fault, line.slope, offset, reach, z.max(axis=0)))


def _fault_on_line(by_rivals: Array, line: RoughLine, extent_of_codes: Array) -> Array:
    """A record on the wrong rows stays that. Any other may prove harmless, or to have another gain."""
    on_wrong_rows = np.isin(by_rivals, _SHIFTS)
    harmless = np.abs(line.slope - 1) * line.spread < np.maximum(_MATTERS, line.error)
    crosses_two_thresholds = extent_of_codes > UNDER_TWO_STEPS
    shows_a_gain = crosses_two_thresholds & (np.abs(line.slope) * line.spread > CLEAR_GAIN * line.error)
    return np.select([on_wrong_rows, harmless, shows_a_gain], [by_rivals, Fault.NONE, Fault.OTHER_GAIN], by_rivals)


def _rival_dithers(record: Record) -> dict[Fault, Array]:
    """What the dither really was, under each fault that only rearranges it."""
    rivals = {Fault.REVERSED: -record.dither}
    if record.in_order:
        rivals[Fault.FOLLOWS_NEXT] = np.roll(record.dither, -1, axis=1)
        rivals[Fault.FOLLOWS_LAST] = np.roll(record.dither, 1, axis=1)
    return rivals


def _best_rival(record: Record, beats_record: Array) -> tuple[Array, Array]:
    """Each column's fault, as far as the rivals show it; and its dither, moved to the right rows."""
    rivals = _rival_dithers(record)
    codes = centred(record.codes, record.good)
    agreement = [weighted_mean(codes * dither, record.good) for dither in rivals.values()]
    best = np.where(beats_record, agreement, -np.inf).argmax(axis=0)
    fault = np.where(beats_record.any(axis=0), np.array(list(rivals))[best], Fault.UNEXPLAINED)

    dither = record.dither.copy()
    for shift in rivals.keys() & _SHIFTS:
        dither[fault == shift] = rivals[shift][fault == shift]
    return fault, dither
