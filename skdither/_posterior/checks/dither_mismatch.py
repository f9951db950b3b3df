"""Whether the codes contradict the recorded dither, in what way, and where that leaves the value."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.special import ndtri

from skdither._posterior.checks import dither_record
from skdither._posterior.checks.dither_line import CLEAR_GAIN, fit_rough_line, growth_from_order, leverage
from skdither._posterior.checks.dither_record import Record
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array

_PAST_DOUBT = -ndtri(1e-3)
"""For each of five statistics, of which one is two-sided."""


class Fault(IntEnum):
    NONE, OTHER_GAIN, REVERSED, UNEXPLAINED, FOLLOWS_NEXT, FOLLOWS_LAST = range(6)


@dataclass(frozen=True)
class Mismatch(Rows):
    fault: Array
    gain: Array
    """That the codes show, over the one that was given."""
    offset: Array
    reach: Array
    """In steps: how far the value at dither 0 seems to be from the fitted one, and the doubt about that."""

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.full(n, Fault.NONE), *np.full((3, n), np.nan))


def find_mismatch(record: Record, codes: Levels, uneven: Array, in_order: bool, confidence: float) -> Mismatch:
    """``codes`` are those of the good readings. A histogram is not ``in_order``."""
    rivals = {Fault.REVERSED: -record.dither}
    if in_order:
        rivals[Fault.FOLLOWS_NEXT] = np.roll(record.dither, -1, axis=1)
        rivals[Fault.FOLLOWS_LAST] = np.roll(record.dither, 1, axis=1)
    statistics = dither_record.rivals(record, list(rivals.values()))
    statistics += [dither_record.trend(record, uneven), dither_record.across_steps(record)]

    found = Mismatch.none(len(codes))
    rows = np.flatnonzero(np.max([each.z for each in statistics], axis=0) > _PAST_DOUBT)
    if not len(rows):
        return found
    suspects = record.select(rows)
    z = np.array([each.z[rows] for each in statistics])

    best, rival_wins = z[: len(rivals)].argmax(axis=0), z[: len(rivals)].max(axis=0) > _PAST_DOUBT
    fault = np.where(rival_wins, np.array(list(rivals))[best], Fault.UNEXPLAINED)
    shifted = rival_wins & (fault != Fault.REVERSED)
    followed = np.where(
        shifted[:, None], np.choose(best[:, None], [each[rows] for each in rivals.values()]), suspects.dither
    )
    line = fit_rough_line(suspects.codes, suspects.bounds, followed, suspects.good)

    two_thresholds = (codes.greatest - codes.least)[rows] > 1.5
    clear = np.abs(line.slope) * line.spread > CLEAR_GAIN * line.error
    fault[two_thresholds & clear & ~shifted] = Fault.OTHER_GAIN
    if in_order:
        z /= [growth_from_order(line.noise, each.regressor[rows]) for each in statistics]
    fault[z.max(axis=0) <= _PAST_DOUBT] = Fault.NONE

    offset = line.height - line.slope * line.centre
    reach = (0.5 + ndtri(0.5 + 0.5 * confidence) * line.error) * leverage(line.centre, line.spread)
    return found.with_rows(rows, Mismatch(fault, line.slope, offset, reach))
