"""The commands ``estimate`` and ``smooth``."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from skdither._checks import good_range
from skdither._cli import output
from skdither._cli.clock import find_times, run_on
from skdither._cli.edges import read_edges
from skdither._cli.messages import UnknownFormError, as_options, printable
from skdither._cli.opening import read, read_table
from skdither._cli.output import check_plot_path, save_panels
from skdither._cli.selection import Selection, ask_for_groups, select
from skdither._readings import (
    DAY,
    Labels,
    Layout,
    Readings,
    check_instrument,
    check_period,
    impute,
    load,
    merge_equal,
    take_in,
)
from skdither._step import find_steps
from skdither._types import Array
from skdither._workflows import Curve, Estimate, as_text, estimate, explain, smooth

# ``skdither estimate``.

_RESULTS = ("location", "standard_error", "low", "high")
_ESTIMATE_SETTINGS = (
    "sigma",
    "limits",
    "outliers",
    "correlation",
    "noise",
    "rounding",
    "confidence",
    "period",
    "dither_gain",
)
_MOST_QUANTITIES = 5
_MOST_NAMED = 3
_TINY_STEP = 2.0**-20
"""Of the period."""


@dataclass(frozen=True)
class _Fitted:
    """One file."""

    name: str
    prefix: str
    """Goes before whatever is said of it, if there are several files."""
    selection: Selection
    result: Estimate

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.result.to_frame()

    def labels(self) -> pd.DataFrame:
        labels = self.selection.labels(self.table.index)
        if self.prefix:
            labels = labels.rename(columns={"file": "file_label"})
            labels.insert(0, "file", self.name)
        return labels

    def advice(self) -> list[str]:
        sentences = explain(np.ravel(self.result.flags), lambda row: repr(self.table.index[[row]].tolist()[0]))
        return [printable(self.prefix + as_options(sentence)) for sentence in sentences]


def run_estimate(options: Namespace, notes: list[str]) -> str:
    check_plot_path(options.plot, options.file)
    edges = read_edges(options.edges) if options.edges else None
    files = [_fit_file(name, edges, options, notes) for name in options.file]
    if options.sigma is None:
        notes.append("Sigma is estimated from the readings; --sigma gives it.")
    if options.plot:
        _draw_estimate(files, edges, options, notes)

    labels = pd.concat([file.labels() for file in files], ignore_index=True)
    values = pd.concat([file.table for file in files], ignore_index=True)
    advice = [sentence for file in files for sentence in file.advice()]
    if options.format != "table":
        notes += advice
        return output.render(labels, values, options.format)
    footer = f"low to high is the {100 * options.confidence:.10g}% interval"
    shown = output.for_screen(labels, as_text(values), _RESULTS, _idle_columns(values))
    return f"{shown}\n{output.sentences([footer, *advice])}"


def _idle_columns(values: pd.DataFrame) -> list[str]:
    """Those that only say that nothing is amiss."""
    is_idle = {
        "flags": (values["flags"] == "").all(),
        "n_outliers": (values["n_outliers"] == 0).all(),
        "n_effective": (values["n_effective"] == values["n_readings"]).all(),
    }
    return [name for name in is_idle if is_idle[name]]


def _fit_file(name: str, edges: Array | None, options: Namespace, notes: list[str]) -> _Fitted:
    prefix = f"{name}: " if len(options.file) > 1 else ""
    own_notes: list[str] = []
    try:
        selection, result = _read_and_estimate(name, edges, options, own_notes)
    except ValueError as error:
        kind = UnknownFormError if isinstance(error, UnknownFormError) else ValueError
        raise kind(f"{prefix}{error}") from error
    notes += [prefix + note for note in own_notes]
    return _Fitted(name, prefix, selection, result)


def _read_and_estimate(
    name: str, edges: Array | None, options: Namespace, notes: list[str]
) -> tuple[Selection, Estimate]:
    selection = select(read(name, options, notes), options, notes)
    if options.plot and selection.counts is not None:
        raise ValueError("--plot draws readings in their order, which a histogram does not have. Leave it out.")

    def fit(chosen: Selection) -> Estimate:
        return estimate(
            chosen.readings,
            dither=chosen.dither,
            counts=chosen.counts,
            by=chosen.by,
            axis=chosen.axis,
            delta=options.delta,
            edges=edges,
            n_jobs=options.n_jobs,
            progress=sys.stderr.isatty(),
            **{setting: getattr(options, setting) for setting in _ESTIMATE_SETTINGS},
        )

    selection, result = _with_steps(fit, selection, options, notes)
    _name_outliers(selection, result, edges, options, notes)
    return selection, result


def _draw_estimate(files: list[_Fitted], edges: Array | None, options: Namespace, notes: list[str]) -> None:
    from skdither import plot

    panels = [(file, position) for file in files for position in np.flatnonzero(file.table["n_readings"] > 0).tolist()]
    with save_panels(options.plot, len(panels), notes) as axes:
        for ax, (file, position) in zip(axes, panels, strict=False):
            record, _ = file.selection.record(position)
            inputs = _as_inputs(record, edges, options, file.table.iloc[position])
            plot.fit(inputs, file.result, quantity=file.table.index[position], ax=ax)
            # Matplotlib would take the text between two dollar signs for mathematics.
            ax.set_title(file.prefix.replace("$", r"\$") + ax.get_title())


def _as_inputs(record: Readings, edges: Array | None, options: Namespace, result: pd.Series) -> Array:
    """One quantity's readings as the fit compared them with its good range: less the dither, in the edges' unit, and
    in the turn of its location. ``result`` is its row of the table."""
    gain = np.nan_to_num(result["dither_gain"])
    if edges is None and options.period is None:
        return record.values[0] - (0 if record.dither is None else gain * record.dither[0])
    if edges is None:
        # Only the turns are wanted, which no step changes.
        settings = {"delta": options.period * _TINY_STEP}
    else:
        settings = {"delta": None, "limits": options.limits, "edges": edges}
    instrument = check_instrument(Labels(()), period=options.period, dither_gain=gain, **settings)
    block, _ = load(record, instrument, slice(0, 1), Layout.SORTED_AND_SERIES)
    assert block.series is not None
    steps = block.series.steps
    if block.series.bounds is not None:
        steps = impute(steps, block.series.bounds, merge_equal(block).pivot)
    origin = block.origin.turned_to(block.origin.steps(np.asarray(result["location"])))
    return origin.position(steps)[0]


def _name_outliers(
    selection: Selection, result: Estimate, edges: Array | None, options: Namespace, notes: list[str]
) -> None:
    if not np.any(result.n_outliers):
        return
    table = result.to_frame()
    flags = np.ravel(result.flags)
    for position in np.flatnonzero(np.ravel(result.n_outliers))[:_MOST_QUANTITIES].tolist():
        low, high = good_range(flags[position])
        record, lines = selection.record(position)
        inputs = _as_inputs(record, edges, options, table.iloc[position])
        rows = np.flatnonzero((inputs < low) | (inputs > high))
        if len(rows):
            notes.append(f"Outliers in {table.index.tolist()[position]!r}: {_named(record.values[0], rows, lines)}.")


def _named(values: Array, rows: Array, lines: Array | None) -> str:
    named = []
    for row in rows[:_MOST_NAMED]:
        where = f"(reading {row + 1})" if lines is None else f"on line {lines[row]}"
        named.append(f"{values[row]:.12g} {where}")
    more = f" and {len(rows) - len(named):,} more" if len(rows) > len(named) else ""
    return ", ".join(named) + more


# ``skdither smooth``.

_SMOOTH_SETTINGS = ("sigma", "limits", "rounding", "confidence", "period", "dither_gain", "counter")
_SHOWN_AS_A_CLOCK = (10, 3 * DAY)
"""In seconds. Over a shorter log the ticks would need fractions of a second, and over a longer one a date."""


def run_smooth(options: Namespace, notes: list[str]) -> str:
    check_plot_path(options.plot, [options.file])
    sheet = read_table(options, notes)
    found = find_times(sheet, options, notes)
    selection = select(sheet, options, notes, found.columns)
    ask_for_groups(sheet, selection.labelled, selection.readings, found.values, selection.group)
    times = None if found.values is None else run_on(found.values, selection.group, sheet, notes)

    def fit(chosen: Selection) -> Curve:
        return smooth(
            chosen.readings,
            times=times,
            dither=chosen.dither,
            by=chosen.by,
            delta=options.delta,
            progress=sys.stderr.isatty(),
            **{setting: getattr(options, setting) for setting in _SMOOTH_SETTINGS},
        )

    selection, curve = _with_steps(fit, selection, options, notes)
    notes.append(f"The rate is per {found.unit}.")
    quantities, flags = curve._each_quantity()
    notes += map(as_options, explain(flags, lambda row: repr(quantities[row])))
    if options.plot:
        _draw_curve(selection, curve, options, notes)
    return output.render(_labels(selection, found.written), _values(selection.readings, curve), options.format)


def _labels(selection: Selection, when: pd.Series) -> pd.DataFrame:
    """The time, the quantity and the group of each row, for one column of readings after another."""
    keys = [key.astype(object) for key in selection.by or ()]
    parts = [pd.concat([when, pd.Series(name, when.index), *keys], axis=1) for name in selection.readings]
    names: list[str] = []
    for name in (when.name, "quantity", *(key.name for key in keys)):
        n_namesakes = sum(each.rstrip("_") == name for each in names)
        names.append(name + "_" * n_namesakes)
    return pd.concat(parts).set_axis(names, axis=1)


def _values(readings: pd.DataFrame, curve: Curve) -> pd.DataFrame:
    table = curve.to_frame()
    return pd.concat([pd.concat([readings[name].rename("reading"), table[name]], axis=1) for name in readings])


def _draw_curve(selection: Selection, curve: Curve, options: Namespace, notes: list[str]) -> None:
    from skdither import plot

    added = 0 if selection.dither is None else options.dither_gain * selection.dither
    shown = selection.readings.sub(added, axis=0)
    if options.period:
        shown -= options.period * np.rint((shown - curve.value) / options.period)
    quantities = [label for label, flags in zip(*curve._each_quantity(), strict=True) if "no_readings" not in flags]

    times = curve._times
    shortest, longest = _SHOWN_AS_A_CLOCK
    is_clock = times.dtype.kind == "m" and shortest < (times.max() - times.min()).total_seconds() < longest
    if is_clock:
        curve = replace(curve, _times=pd.Timestamp(0) + times)
    with save_panels(options.plot, len(quantities), notes) as axes:
        for ax, quantity in zip(axes, quantities, strict=False):
            plot.curve(shown, curve, quantity=quantity, ax=ax)
            if is_clock:
                ax.xaxis.set_major_formatter(lambda day, _: f"{pd.Timestamp(round(DAY * day), unit='s'):%H:%M:%S}")


# Which of a file's columns show their step, and a note of the steps that were inferred.

_Result = TypeVar("_Result", bound=Any)
_MOST_LISTED = 8


def _with_steps(
    fit: Callable[[Selection], _Result], chosen: Selection, options: Namespace, notes: list[str]
) -> tuple[Selection, _Result]:
    infers = options.delta is None and not options.edges
    if infers and chosen.has_unlike_columns and not options.column:
        chosen = _without_constants(chosen, options.period, notes)
    result = fit(chosen)
    if infers:
        notes += _tell_of_steps(pd.Series(np.ravel(result.delta)).dropna().unique())
    return chosen, result


def _without_constants(chosen: Selection, period: float | None, notes: list[str]) -> Selection:
    """A column that never changes and has no step to borrow is more likely a setting than a quantity."""
    quantities = take_in(chosen.readings, counts=chosen.counts)
    steps = find_steps(quantities, check_period(quantities.labels, period), None)
    if not steps.census.n_gaps.any():
        return chosen
    is_constant = steps.guessed & (steps.census.n_levels == 1)
    for name in chosen.readings.columns[is_constant]:
        notes.append(f"Left out column {name!r}: it never changes. Give --column and --delta to see it.")
    for name in chosen.readings.columns[steps.guessed & ~is_constant]:
        notes.append(f"Column {name!r} shows no step, so its last digit was taken. Give --column and --delta.")
    return replace(chosen, readings=chosen.readings.loc[:, ~is_constant])


def _tell_of_steps(steps: Array) -> list[str]:
    if not len(steps):
        return []
    shown = [f"{step:.5g}" for step in steps[:_MOST_LISTED]]
    if len(steps) > _MOST_LISTED:
        shown.append("...")
    return [f"Inferred {'a step' if len(steps) == 1 else 'steps'} of {', '.join(shown)}; --delta overrides."]
