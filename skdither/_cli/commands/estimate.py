"""``skdither estimate``."""

import sys
from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skdither._cli import output
from skdither._cli.commands.edges import read_edges
from skdither._cli.drawing import check_plot_path, save_panels
from skdither._cli.errors import UnknownFormError
from skdither._cli.files.reading import read
from skdither._cli.selection import Selection, select
from skdither._cli.steps import with_steps
from skdither._cli.terminal import as_options, printable
from skdither._posterior.checks.flags import good_range
from skdither._readings.blocks.loading import Layout, load
from skdither._readings.containers.labels import Labels
from skdither._readings.core.levels import merge_equal, stand_ins
from skdither._readings.core.readings import Readings
from skdither._readings.settings.arguments import check_instrument
from skdither._types import Array
from skdither._workflows.estimation import estimate
from skdither._workflows.result import Estimate, as_text, explain

_RESULTS = ("location", "standard_error", "low", "high")
_SETTINGS = ("sigma", "limits", "outliers", "correlation", "noise", "rounding", "confidence", "period", "dither_gain")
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


def run(options: Namespace, notes: list[str]) -> str:
    check_plot_path(options.plot, options.file)
    edges = read_edges(options.edges) if options.edges else None
    files = [_fit_file(name, edges, options, notes) for name in options.file]
    if options.sigma is None:
        notes.append("Sigma is estimated from the readings; --sigma gives it.")
    if options.plot:
        _draw(files, edges, options, notes)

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
            **{setting: getattr(options, setting) for setting in _SETTINGS},
        )

    selection, result = with_steps(fit, selection, options, notes)
    _name_outliers(selection, result, edges, options, notes)
    return selection, result


def _draw(files: list[_Fitted], edges: Array | None, options: Namespace, notes: list[str]) -> None:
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
        steps = stand_ins(steps, block.series.bounds, merge_equal(block).pivot)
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
