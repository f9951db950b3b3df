"""One column of readings, put in the order of time and made ready for a curve.

See "A log on change" and "A counter" in docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from skdither._outliers import along_a_path, near_a_pile
from skdither._posterior.models.curve.counters import count_plain_resets, join
from skdither._posterior.models.curve.log import Log
from skdither._posterior.models.curve.on_change import held_readings, is_logged_on_change, share_of_skips
from skdither._readings.blocks.loading import Layout, load
from skdither._readings.core.block import Block, Intervals, Series
from skdither._readings.core.levels import raw_codes
from skdither._readings.core.readings import Instrument, Readings, take
from skdither._types import Array

_FLOAT_ERROR = 4 * np.finfo(float).eps
"""Of a reading, by which its interval is widened. Beyond float64's digits, one of a single step would be empty."""


@dataclass(frozen=True)
class Column:
    block: Block
    every: Series
    """The readings that have a time. Those of a counter run on across its resets."""
    rows: Array
    """Which of them are fitted: no error code or glitch, and those of a log on change several times over."""
    series: Series
    log: Log
    """Both hold those rows."""
    epoch: float
    """From which the log's times are counted, so that they keep their digits."""
    on_change: bool
    skipping: float
    """In a log on change, the share of the rows that skip a level."""
    is_counter: bool
    n_resets: int
    """Counted also if the column was not said to be a counter, but looks like one."""


def read_column(readings: Readings, instrument: Instrument, place: int, clock: Array, counter: bool) -> Column | None:
    """None if no reading has a time."""
    period = float(take(instrument.period, np.array([place])).item())
    if counter:
        # A counter's period says only where it rolls over, and its lowest reading hides no value below it.
        instrument = replace(instrument, period=np.asarray(np.nan), low=np.asarray(-np.inf))
    block, _ = load(readings, instrument, slice(place, place + 1), Layout.SORTED_AND_SERIES, clock)
    if not len(block) or block.series is None:
        return None
    timed = np.flatnonzero(~np.isnan(block.series.steps[0] + clock))
    if not timed.size:
        return None
    timed = timed[np.argsort(clock[timed], kind="stable")]
    every = block.series.at(timed)

    delta = float(block.origin.delta[0])
    from_zero = block.origin.position(every.steps[0]) / delta - instrument.truncation
    if counter:
        joined = join(from_zero, clock[timed], delta, period)
        every = replace(every, steps=every.steps + joined.carried)
        rows = np.flatnonzero(~joined.is_glitch)
        seams = joined.seams
        n_resets = joined.n_resets
    else:
        rows = np.flatnonzero(~along_a_path(raw_codes(every)[0]))
        seams = np.zeros(len(timed))
        n_resets = count_plain_resets(from_zero, delta)

    read_at = clock[timed[rows]]
    steps = every.steps[0, rows]
    on_change = every.dither is None and is_logged_on_change(steps, read_at)
    skipping = 0.0
    if on_change:
        skipping = share_of_skips(steps)
        held, read_at = held_readings(steps, read_at)
        rows = rows[held]
    # A seam follows the last of the readings that stand for its row.
    is_last_of_row = np.diff(rows, append=-1) != 0

    series = every.at(rows)
    epoch = float(np.median(read_at))
    log = _log_of(series, read_at - epoch, np.where(is_last_of_row, seams[rows], 0), counter)
    return Column(block, every, rows, series, log, epoch, on_change, skipping, counter, n_resets)


def _log_of(series: Series, times: Array, seams: Array, counter: bool) -> Log:
    changes = np.diff(series.steps[0])
    # Where such a log is uneven, it is the value's pace that varies, and not the noise.
    runs_one_way = bool((changes >= 0).all() or (changes <= 0).all())
    # Noise would show as a fall wherever a total stands still. Without one, no reading is an outlier.
    is_exact = runs_one_way and (counter or (changes == 0).any())
    is_trusted = near_a_pile(series) | is_exact
    readings = Intervals.of(series)
    slack = _FLOAT_ERROR * np.abs(series.steps[0])
    return Log(
        times=times,
        values=series.steps[0],
        readings=Intervals(readings.lower - slack, readings.upper + slack),
        ratio=np.nan,
        given=np.where(is_trusted, 1, np.nan),
        seams=seams,
        noise_may_change=not runs_one_way,
        keeps_ends=counter or is_exact,
    )
