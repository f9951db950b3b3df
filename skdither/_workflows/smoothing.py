"""``smooth``: the curve behind readings of a value that moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._posterior.models.curve import follow
from skdither._readings import cautions
from skdither._readings.arguments import check_confidence
from skdither._readings.arranging import find_quantities
from skdither._readings.steps import describe_instrument
from skdither._readings.times import with_times
from skdither._types import Array
from skdither._workflows.progress import progress_bar
from skdither._workflows.result import explain

_BANDS = ("value", "standard_error", "low", "high")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Curve:
    """What :func:`smooth` returns.

    The first four fields are shaped and labelled like the readings. The next three have one value per quantity,
    as in :class:`Estimate`.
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
    """The noise before the quantizer, as given or as learnt."""
    delta: Any
    """The step: as given, or inferred; NaN if the readings show none."""
    flags: Any
    """A mapping from each flag's name to a sentence."""
    confidence: float
    """The posterior probability of the band at each reading."""
    _times: Any

    def to_frame(self) -> pd.DataFrame:
        """A row for each reading, with the value, its standard error and its band, under each quantity's name."""
        if np.ndim(self.value) == 1:
            return pd.DataFrame({name: getattr(self, name) for name in _BANDS})
        tables = {name: pd.DataFrame(getattr(self, name)) for name in _BANDS}
        labels = tables["value"].columns
        parts = [
            pd.concat({name: each.iloc[:, j] for name, each in tables.items()}, axis=1) for j in range(len(labels))
        ]
        return pd.concat(parts, axis=1, keys=labels)

    def __repr__(self) -> str:
        flags = [self.flags] if np.ndim(self.value) == 1 else list(self.flags)
        labels = list(self.value.columns) if isinstance(self.value, pd.DataFrame) else list(range(len(flags)))
        step, sigma = (
            ", ".join(f"{each:.{digits}g}" for each in np.ravel(field)[:8])
            for field, digits in ((self.delta, 5), (self.sigma, 2))
        )
        summary = f"low to high is the {100 * self.confidence:.10g}% band; step {step}, sigma {sigma}"
        return "\n".join(
            [
                self.to_frame().to_string(max_rows=10, max_cols=12),
                summary,
                *explain(flags, lambda row: repr(labels[row])),
            ]
        )


def smooth(
    readings: Any,
    *,
    times: Any = None,
    delta: Any = None,
    sigma: Any = None,
    dither: Any = None,
    limits: tuple[Any, Any] | None = None,
    rounding: str = "nearest",
    confidence: float = 0.95,
    progress: bool = False,
    period: Any = None,
) -> Curve:
    """Follow a value that moves, far below one step, with a band and no window to choose.

    The curve is a spline under the exact likelihood. Its smoothness is learnt, and gives way locally at a sudden
    change. Isolated outliers are set aside. Time and memory are linear in the readings.

    Parameters
    ----------
    readings : sequence, Series, or a table or 2-D array with a column for each quantity
        As in :func:`estimate`. Rows may be in any order, and come back in that order.
    times : array-like of numbers, dates or durations, or a column name, optional
        When each row was read. By default a pandas time index, or else the order of the rows.
    delta, dither, limits, rounding, confidence, progress
        As in :func:`estimate`.
    sigma : float, array-like or None, default=None
        The Gaussian noise before the quantizer. None learns it for each quantity. If the readings refute it, the
        curve is the one without it, and has the flag ``step_mismatch``.
    period : float, array-like or None, default=None
        For readings that wrap, and move by less than half of it from one to the next. The curve runs on through the
        wrap without a jump, and its median lies where the location of :func:`estimate` would.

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
    table, stamps, clock, unit = with_times(readings, times)
    quantities = find_quantities(table, dither=dither, unit=unit, in_memory=True)
    if len(quantities.shape) > 1:
        raise ValueError("readings must be a sequence or a table. Reshape a stack to (readings, quantities).")
    instrument = describe_instrument(
        quantities, delta=delta, sigma=sigma, limits=limits, rounding=rounding, period=period
    )
    with progress_bar(progress, quantities.size, "quantities") as advance:
        fields = follow(quantities.parts[0][1], instrument, clock, confidence, advance)
    cautions.warn_of_missing(quantities.name, fields["count"])

    def shaped(field: Array) -> Any:
        if isinstance(table, pd.DataFrame):
            return pd.DataFrame(field.T, table.index, quantities.labels.flat)
        if isinstance(table, pd.Series):
            return pd.Series(field[0], table.index, name=table.name)
        return field.T if quantities.shape else field[0]

    fields["value"] = fields.pop("location")
    fields["delta"] = np.where(instrument.stepless, np.nan, instrument.delta) + np.zeros(quantities.size)
    each = {name: quantities.arrange(fields[name], name) for name in ("sigma", "delta", "flags")}
    return Curve(**{name: shaped(fields[name]) for name in _BANDS}, **each, confidence=confidence, _times=stamps)
