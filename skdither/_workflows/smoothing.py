"""``smooth``: the curve behind readings of a value that moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._checks import flag_the_empty
from skdither._models import fit_curve
from skdither._readings import (
    Groups,
    as_a_rate,
    check_confidence,
    check_gain_has_dither,
    is_data_array,
    progress_bar,
    take_in,
    warn_of_missing,
)
from skdither._step import describe_instrument, steps_of_tracks
from skdither._stored import Stored
from skdither._workflows.result import explain

_VALUE, _RATE = ("value", "standard_error", "low", "high"), ("rate", "rate_low", "rate_high")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Curve(Stored):
    """What :func:`smooth` returns.

    The value, the rate and their bands are shaped and labelled like the readings. ``sigma``, ``delta`` and ``flags``
    have one value per quantity, as in :class:`Estimate`.
    """

    value: Any
    """The posterior mean at each reading, also where the reading is missing."""
    standard_error: Any
    """The posterior standard deviation."""
    low: Any
    """The band's lower edge. It covers the value at about the stated share of the readings, not at all at once."""
    high: Any
    """The band's upper edge."""
    sigma: Any
    """The noise before the quantizer, as given or as learnt. If it changes along the log, this is its RMS."""
    delta: Any
    """The step: as given, or inferred; NaN if the readings show none."""
    flags: Any
    """A mapping from each flag's name to a sentence."""
    confidence: float
    """The posterior probability of the band at each reading."""
    _times: Any
    rate: Any
    """The slope, per unit of the times: per second for dates and durations, and per row without times. For a rough
    value it is the slope of the trend. A DataArray's ``units`` are divided by the times', or dropped if those
    are unknown. NaN in a curve that was stored before curves had a rate."""
    rate_low: Any
    """The lower edge of the rate's band."""
    rate_high: Any
    """Its upper edge."""
    _axis: int
    _groups: Groups | None

    def to_frame(self) -> pd.DataFrame:
        """A row for each reading, with the value, the rate and their bands, under each quantity's name."""
        tables = {name: self._down_the_rows(getattr(self, name)) for name in _VALUE + _RATE}
        if np.ndim(self.value) == 1:
            return pd.DataFrame(tables)
        tables = {name: pd.DataFrame(each) for name, each in tables.items()}
        labels = tables["value"].columns
        parts = [
            pd.concat({name: each.iloc[:, j] for name, each in tables.items()}, axis=1) for j in range(len(labels))
        ]
        return pd.concat(parts, axis=1, keys=labels)

    def _down_the_rows(self, field: Any) -> Any:
        if not is_data_array(field):
            return field.T if self._axis else field
        along = field.dims[self._axis]
        others = [each for each in field.dims if each != along]
        return (field.stack(_quantity=others) if len(others) > 1 else field).transpose(along, ...).to_pandas()

    def _each_quantity(self) -> tuple[list[Any], list[Any]]:
        """The labels, and the flags."""
        if self._groups is None and np.ndim(self.value) == 1:
            return [None], [self.flags.item() if is_data_array(self.flags) else self.flags]
        labels = list(pd.DataFrame(self._down_the_rows(self.value)).columns)
        if self._groups is not None:
            keys = self._groups.keys
            labels = list(keys) if len(labels) == 1 else [(key, label) for key in keys for label in labels]
        return labels, list(np.ravel(self.flags))

    def __repr__(self) -> str:
        (labels, flags), table = self._each_quantity(), self.to_frame()
        step, sigma = (
            ", ".join(f"{each:.{digits}g}" for each in np.ravel(field)[:8])
            for field, digits in ((self.delta, 5), (self.sigma, 2))
        )
        summary = f"low to high is the {100 * self.confidence:.10g}% band; step {step}, sigma {sigma}"
        # With the rates, a row would not fit on a line.
        shown = table.loc[:, table.columns.get_level_values(-1).isin(_VALUE)].to_string(max_rows=10, max_cols=12)
        return "\n".join([shown, summary, *explain(flags, lambda row: repr(labels[row]))])


def smooth(
    readings: Any,
    *,
    times: Any = None,
    delta: Any = None,
    sigma: Any = None,
    dither: Any = None,
    limits: tuple | None = None,
    rounding: str = "nearest",
    confidence: float = 0.95,
    progress: bool = False,
    period: Any = None,
    by: Any = None,
    dim: Any = None,
    dither_gain: Any = 1.0,
    counter: bool = False,
) -> Curve:
    """Follow a value that moves, far below one step, with its rate, a band for each, and no window to choose.

    The curve is a spline under the exact likelihood. The noise is learnt, and so is how rough the value is, up to a
    random walk. Both may change along the log. Isolated outliers are set aside. A log that has a row only where the
    reading changed is recognised. Time and memory are linear in the readings.

    Parameters
    ----------
    readings : sequence, Series, or a table or 2-D array with a column for each quantity
        As in :func:`estimate`. Rows may be in any order, and come back in that order.
    times : array-like of numbers, dates or durations, or a column name, optional
        When each row was read. By default the dates, durations or times of day in the index or one of its levels,
        the one column of dates or times of day, or a DataArray's coordinate; or else the order of the rows. Text must
        be in ISO 8601. Times of day must be in order, as nothing else shows where midnight falls.
    delta, dither, limits, rounding, confidence, progress
        As in :func:`estimate`.
    sigma : float, array-like or None, default=None
        The Gaussian noise before the quantizer. None learns it for each quantity. If the readings refute it, the
        curve is the one without it, and has the flag ``step_mismatch``.
    period : float, array-like or None, default=None
        For readings that wrap, and move by less than half of it in the shorter gaps between them. Across a longer gap
        the turns are counted from the rate. The curve runs on through the wrap without a jump, and its median lies
        where the location of :func:`estimate` would.
    by : column name, list of them, or array-like, optional
        As in :func:`estimate`: each group of a long table's rows gets its own curve. The rows stay as they came.
    dim : str, optional
        The dimension of a DataArray along which time runs. With it the fields are DataArrays, and without it pandas
        objects. By default it is the only one that holds times, or is named like a time or a count of readings.
    dither_gain : float or array-like, default=1.0
        What one unit of ``dither`` adds to the input, in the readings' unit. The curve is the value at dither 0.
    counter : bool, default=False
        Whether the readings are a running total, which only rises, except when it starts again. The curve is then
        the total, running on across each reset or rollover. It never falls, and the rate and its band are never below
        zero. Readings that drop out and come back are outliers. ``period`` may say where the counter rolls over.

    Returns
    -------
    Curve

    Examples
    --------
    >>> import numpy as np
    >>> truth = 20 + 6 * (1 - np.exp(-np.linspace(0, 3, 2000)))
    >>> readings = np.round(np.random.default_rng(0).normal(truth, 0.1))
    >>> bool(np.std(smooth(readings).value - truth) < 0.1 * np.std(readings - truth))
    True
    """
    confidence = check_confidence(confidence)
    if isinstance(sigma, str):
        raise ValueError(f"sigma must be a number, one per column, or None; got {sigma!r}.")
    if isinstance(dither_gain, str):
        raise ValueError(
            f"smooth needs dither_gain as a number, or one per column; got {dither_gain!r}. "
            'To learn it, run estimate on a stretch where the value is steady, and pass dither_gain="auto" there.'
        )
    if not isinstance(counter, bool | np.bool_):
        raise ValueError(f"counter must be True or False; got {counter!r}. To say where it rolls over, give period.")
    quantities = take_in(readings, dither=dither, by=by, dim=dim, moves=True, times=times)
    timeline = quantities.timeline
    assert timeline is not None
    settings = {"delta": delta, "sigma": sigma, "limits": limits, "rounding": rounding, "period": period}
    instrument = describe_instrument(quantities, steps_of_tracks, None, dither_gain=dither_gain, **settings)
    check_gain_has_dither(instrument, dither)
    along = {name: np.full((quantities.n_columns, len(timeline.stamps)), np.nan) for name in _VALUE + _RATE}
    n = quantities.size
    each = {"sigma": np.full(n, np.nan), "flags": np.empty(n, object), "count": np.zeros(n)}
    with progress_bar(progress, quantities.size, "quantities") as advance:
        for track in quantities.tracks():
            fields = fit_curve(
                track.part, instrument.select(track.where), track.column, track.clock, confidence, counter
            )
            if fields is not None:
                fields["value"] = fields["location"]
                for name, field in along.items():
                    field[track.cells] = fields[name][: len(track.cells[1])]
                for name, per_quantity in each.items():
                    per_quantity[track.quantity] = fields[name][0]
            if advance is not None:
                advance(1)
    flag_the_empty(each["flags"], count := each.pop("count"))
    warn_of_missing(quantities.name, count)
    each["delta"] = instrument.known_step + np.zeros(quantities.size)
    return Curve(
        **{name: timeline.shaped(along[name]) for name in _VALUE},
        **{name: as_a_rate(timeline.shaped(along[name]), timeline.unit) for name in _RATE},
        **{name: quantities.arrange(field, name) for name, field in each.items()},
        confidence=confidence,
        _times=timeline.stamps,
        _axis=timeline.axis,
        _groups=quantities.groups,
    )
