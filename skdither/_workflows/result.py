"""The result of ``estimate``, and how it prints."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._checks import form_of
from skdither._readings import Quantities, axes_of, flat_labels, is_data_array, numeric_array, unwrap
from skdither._stored import Stored
from skdither._types import Array, Fields

_FIELDS = (
    "location",
    "standard_error",
    "low",
    "high",
    "sigma",
    "delta",
    "n_readings",
    "regime",
    "flags",
    "n_outliers",
    "n_effective",
    "dither_gain",
    "sigma_low",
    "sigma_high",
)
_MOST_ROWS_SHOWN = 20
_MOST_SENTENCES = 3


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Stored):
    """What :func:`estimate` and :meth:`AdaptiveDither.result` return.

    Each field but ``confidence`` has one value per quantity, as a scalar or in a container like the data.
    Printing shows the digits that the uncertainty supports, and what to do about each flag.
    """

    location: Any
    """The posterior mean, in the readings' unit. With clipped readings and σ unknown, it is the median."""
    standard_error: Any
    """The posterior standard deviation, widened as the interval is; see :class:`PosteriorMeanEstimator`."""
    low: Any
    """The interval's lower end, or −inf."""
    high: Any
    """The interval's upper end, or inf."""
    sigma: Any
    """The noise before the quantizer: as given, or its posterior mean; NaN if it has no upper limit."""
    delta: Any
    """The step: as given, or inferred; NaN if the readings show none."""
    n_readings: Any
    """How many readings were not missing."""
    regime: Any
    """1, 2 or 3, as in :func:`skdither.theory.regime`; 0 without readings."""
    flags: Any
    """A mapping from each flag's name to a sentence that says what to do. It is empty if all is well."""
    confidence: float
    """The posterior probability of each interval."""
    n_outliers: Any
    """How many of the readings were taken for outliers."""
    n_effective: Any
    """The effective sample size: how many independent readings would say as much as the others do."""
    dither_gain: Any
    """What one unit of the recorded dither adds to the input: as given, or learnt; NaN if the codes do not show it."""
    sigma_low: Any
    """The lower end of the interval for ``sigma``; 0 where the readings cannot tell it from no noise at all."""
    sigma_high: Any
    """Its upper end, or inf. Both ends equal a ``sigma`` that was given."""

    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each quantity. Its column ``flags`` has the names, joined by commas."""
        return self._rows(np.arange(np.size(self.location)))

    def _flat(self, name: str) -> Array:
        field = getattr(self, name)
        if isinstance(field, Mapping):
            field = np.empty(1, dtype=object)
            field[0] = self.flags
        return np.asarray(field).reshape(-1)

    def _rows(self, rows: Array) -> pd.DataFrame:
        if isinstance(self.location, pd.Series | pd.DataFrame):
            index = flat_labels(tuple(self.location.axes))[rows]
        elif is_data_array(self.location) and self.location.ndim:
            index = flat_labels(axes_of(self.location, self.location.dims))[rows]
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
        percent = f"{100 * self.confidence:.10g}%"
        if np.ndim(self.location) == 0:
            row = text.iloc[0]
            effective = f" (effective sample size {row['n_effective']})" * (row["n_effective"] != row["n_readings"])
            counted = f"readings {row['n_readings']}{effective}"
            gain = f", dither gain {row['dither_gain']}" if "dither_gain" in row else ""
            ends = f" ({row['sigma_low']} to {row['sigma_high']})" if "sigma_low" in row else ""
            lines = [
                f"{row['location']} ± {row['standard_error']}, {percent} interval {row['low']} to {row['high']}",
                f"{counted}, step {row['delta']}, sigma {row['sigma']}{ends}, regime {row['regime']}{gain}",
            ]
        else:
            lines = text.to_string().splitlines()
            if size > len(shown):
                lines.insert(-half, "...")
            lines.append(f"{size:,} {'quantity' if size == 1 else 'quantities'}; low to high is the {percent} interval")
        return "\n".join(
            lines + explain(self._flat("flags"), lambda row: repr(self._rows(np.array([row])).index.tolist()[0]))
        )


def build_estimate(quantities: Quantities, fields: Fields, delta: Array, confidence: float) -> Estimate:
    count = fields["count"]
    flat = fields | {
        "dither_gain": fields["dither_gain"] if "dither_gain" in fields else np.broadcast_to(1.0, count.shape),
        "delta": np.broadcast_to(delta.copy(), count.shape),
        "n_readings": count if count.dtype.kind == "f" and (count % 1).any() else count.astype(np.int64),
    }
    result = Estimate(confidence=float(confidence), **{name: quantities.arrange(flat[name], name) for name in _FIELDS})
    if quantities.groups is not None:
        vars(result).update(_group_of_row=quantities.groups.of_each_row, _column=quantities.labels.column)
    return result


def readings_of(result: Estimate, position: int, data: Any) -> Any:
    """The readings of the quantity at a flat position, if ``data`` is all that the result was made from."""
    data, label = unwrap(data)[0], result._rows(np.array([position])).index[0]
    group = vars(result).get("_group_of_row")
    if group is not None and len(data) == len(group):
        n_columns = np.size(result.location) // len(result.location)
        if np.ndim(data) == 2:
            data = pd.DataFrame(data)[vars(result)["_column"] if n_columns == 1 else label[-1]]
        return np.ma.asarray(numeric_array(data, "readings"))[group == position // n_columns]
    if np.ndim(data) != 2 or np.size(result.location) == 1:
        return data
    return pd.DataFrame(data)[label] if isinstance(data, pd.DataFrame) else numeric_array(data, "readings")[:, position]


def explain(all_flags: Any, label: Callable[[int], object]) -> list[str]:
    """A line for each flag that was raised. ``label`` names the quantity at a position."""
    lines, several = [], len(all_flags) > 1
    for name, n in Counter(name for flags in all_flags for name in flags).items():
        raised = [row for row, flags in enumerate(all_flags) if name in flags]
        # The first of each kind of sentence comes before a second of any.
        kinds = {form_of(all_flags[row], name): row for row in reversed(raised)}
        rows = list(dict.fromkeys(sorted(kinds.values()) + raised[: _MOST_SENTENCES + 1]))[: _MOST_SENTENCES + 1]
        sentences = {all_flags[row][name] for row in rows}
        quotes_figures = re.search(r"\b\d", all_flags[rows[0]][name])
        if len(sentences) == 1 and not (several and quotes_figures):
            lines.append(f"{name}{f' ({n:,})' if several else ''}: {sentences.pop()}")
            continue
        # The sentences quote each quantity's own figures.
        lines += [f"{name}, in {label(row)}: {all_flags[row][name]}" for row in sorted(rows[:_MOST_SENTENCES])]
        lines += [f"{name} is raised in {n - _MOST_SENTENCES:,} more."] * (n > _MOST_SENTENCES)
    return lines


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of :meth:`Estimate.to_frame` as strings, rounded at the second digit of each standard error.

    A dither's gain of 1 throughout is left out, and so is the interval of a σ that was given.
    """
    errors = table["standard_error"]
    scales = np.where(np.isfinite(errors) & (errors > 0), errors, table["delta"].fillna(1))
    text = {name: list(map(_rounded, table[name], scales)) for name in ("location", "standard_error", "low", "high")}
    for name in ("sigma", "sigma_low", "sigma_high"):
        text[name] = [_rounded(sigma, sigma) if sigma > 0 else f"{sigma:g}" for sigma in table[name]]
    text["delta"] = [f"{delta:.5g}" for delta in table["delta"]]
    text["n_readings"] = [f"{count:.15g}" for count in table["n_readings"]]
    pairs = zip(table["n_effective"], table["n_readings"], strict=True)
    text["n_effective"] = [f"{size if size == count else round(size):.15g}" for size, count in pairs]
    text["dither_gain"] = [f"{gain:.4g}" for gain in table["dither_gain"]]
    idle = ["dither_gain"] if (table["dither_gain"] == 1).all() else []
    if not (table["sigma_low"] < table["sigma_high"]).any():
        idle += ["sigma_low", "sigma_high"]
    return table.assign(**text).drop(columns=idle).astype(str)


def _rounded(value: float, scale: float) -> str:
    if not np.isfinite(value):
        return str(value)
    last_digit = int(f"{scale:.1e}".split("e")[1]) - 1
    if -10 < last_digit < 6:
        return f"{round(value, -last_digit):z.{max(-last_digit, 0)}f}"
    first_digit = int(f"{max(abs(value), scale):e}".split("e")[1])
    return f"{value:z.{min(first_digit - last_digit, 16)}e}"
