"""The result of ``estimate``, and how it prints."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._posterior.flags import flags_of
from skdither._readings.quantities import Quantities, flat_labels
from skdither._types import Array, Fields

_FIELDS = ("location", "standard_error", "low", "high", "sigma", "delta", "n_readings", "regime", "flags")
_MOST_ROWS_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """What :func:`estimate` and :meth:`AdaptiveDither.result` return.

    Each field but ``confidence`` has one value per quantity, as a scalar, an array, a Series or a DataFrame.
    Printing shows the digits that the uncertainty supports, and what to do about each flag.
    """

    location: Any
    """The posterior mean, in the readings' unit."""
    standard_error: Any
    """The posterior standard deviation; see :class:`PosteriorMeanEstimator`."""
    low: Any
    """The interval's lower end, or −inf."""
    high: Any
    """The interval's upper end, or inf."""
    sigma: Any
    """The noise before the quantizer: as given, or its posterior mean; NaN if it has no upper limit.

    An estimate of it is rough unless many readings show the noise, which with dither needs K·σ/Δ well above one.
    """
    delta: Any
    """The step: as given, or inferred."""
    n_readings: Any
    """How many readings were not missing."""
    regime: Any
    """1, 2 or 3, as in :func:`skdither.theory.regime`; 0 without readings."""
    flags: Any
    """A mapping from each flag's name to a sentence that says what to do. It is empty if all is well."""
    confidence: float
    """The posterior probability of the interval."""

    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each quantity. Its column ``flags`` has the names, joined by commas."""
        return self._rows(np.arange(np.size(self.location)))

    def _flat(self, name: str) -> Array:
        field = getattr(self, name)
        if name == "flags" and np.ndim(self.location) == 0:
            field = np.empty(1, dtype=object)
            field[0] = self.flags
        return np.asarray(field).reshape(-1)

    def _rows(self, rows: Array) -> pd.DataFrame:
        if isinstance(self.location, pd.Series | pd.DataFrame):
            index = flat_labels(tuple(self.location.axes))[rows]
        elif np.ndim(self.location) > 1:
            index = pd.MultiIndex.from_arrays(np.unravel_index(rows, np.shape(self.location)))
        else:
            index = pd.Index(rows)
        columns = {name: self._flat(name)[rows] for name in _FIELDS}
        return pd.DataFrame(columns | {"flags": [", ".join(flags) for flags in columns["flags"]]}, index)

    def __repr__(self) -> str:
        size, half = np.size(self.location), _MOST_ROWS_SHOWN // 2
        shown = np.arange(size) if size <= _MOST_ROWS_SHOWN else np.r_[:half, size - half : size]
        text = as_text(self._rows(shown))
        level = f"{100 * self.confidence:.10g}%"
        if np.ndim(self.location) == 0:
            row = text.iloc[0]
            lines = [
                f"{row['location']} ± {row['standard_error']}, {level} interval {row['low']} to {row['high']}",
                f"readings {row['n_readings']}, step {row['delta']}, sigma {row['sigma']}, regime {row['regime']}",
            ]
        else:
            lines = text.to_string().splitlines()
            if size > len(shown):
                lines.insert(-half, "...")
            lines.append(f"{size:,} {'quantity' if size == 1 else 'quantities'}; low to high is the {level} interval")
        return "\n".join(lines + explain(self._flat("flags")))


def build_estimate(quantities: Quantities, fields: Fields, delta: Array, confidence: float) -> Estimate:
    count = fields["count"]
    flat = fields | {
        "delta": np.broadcast_to(delta.copy(), count.shape),
        "n_readings": count if count.dtype.kind == "f" and (count % 1).any() else count.astype(np.int64),
        "flags": flags_of(fields["findings"], count),
    }
    return Estimate(confidence=float(confidence), **{name: quantities.arrange(flat[name], name) for name in _FIELDS})


def explain(all_flags: Any) -> list[str]:
    """A line for each flag that was raised."""
    raised = Counter(item for flags in all_flags if flags for item in flags.items())
    several = len(all_flags) > 1
    return [f"{name}{f' ({n:,})' if several else ''}: {advice}" for (name, advice), n in raised.items()]


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of :meth:`Estimate.to_frame` as strings, rounded at the second digit of each standard error."""
    errors = table["standard_error"]
    scales = np.where(np.isfinite(errors) & (errors > 0), errors, table["delta"])
    text = {name: list(map(_rounded, table[name], scales)) for name in ("location", "standard_error", "low", "high")}
    text["sigma"] = [_rounded(sigma, sigma) if sigma > 0 else f"{sigma:g}" for sigma in table["sigma"]]
    text["delta"] = [f"{delta:.5g}" for delta in table["delta"]]
    text["n_readings"] = [f"{count:.15g}" for count in table["n_readings"]]
    return table.assign(**text).astype(str)


def _rounded(value: float, scale: float) -> str:
    if not np.isfinite(value):
        return str(value)
    last_digit = int(f"{scale:.1e}".split("e")[1]) - 1
    if -10 < last_digit < 6:
        return f"{round(value, -last_digit):z.{max(-last_digit, 0)}f}"
    first_digit = int(f"{max(abs(value), scale):e}".split("e")[1])
    return f"{value:z.{min(first_digit - last_digit, 16)}e}"
