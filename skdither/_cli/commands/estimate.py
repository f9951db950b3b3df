"""``skdither estimate``."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import output
from skdither._cli.commands.edges import read_edges
from skdither._cli.drawing import check_plot_path, save_panels
from skdither._cli.errors import UnknownFormError
from skdither._cli.files.reading import read
from skdither._cli.outliers import as_inputs, name_outliers
from skdither._cli.selection import Selection, select
from skdither._cli.steps import with_steps
from skdither._cli.terminal import as_options, printable
from skdither._types import Array
from skdither._workflows.estimation import estimate
from skdither._workflows.result import Estimate, as_text, explain

_RESULTS = ("location", "standard_error", "low", "high")


def run(options: Namespace, notes: list[str]) -> str:
    check_plot_path(options.plot, options.file)
    edges = read_edges(options.edges) if options.edges else None
    fits, labels, advice = [], [], []
    for name in options.file:
        own, prefix = list[str](), f"{name}: " * (len(options.file) > 1)
        try:
            selection, result = _estimate_file(name, edges, options, own)
        except ValueError as error:
            kind = UnknownFormError if isinstance(error, UnknownFormError) else ValueError
            raise kind(f"{prefix}{error}") from error
        notes += [prefix + note for note in own]
        fits.append((prefix, selection, result, table := result.to_frame()))
        labels.append(selection.labels(table.index))
        if prefix:
            labels[-1] = labels[-1].rename(columns={"file": "file_label"})
            labels[-1].insert(0, "file", name)
        sentences = explain(np.ravel(result.flags), lambda row, index=table.index: repr(index[[row]].tolist()[0]))  # type: ignore[misc]
        advice += [printable(prefix + as_options(line)) for line in sentences]
    if options.sigma is None:
        notes.append("Sigma is estimated from the readings; --sigma gives it.")
    if options.plot:
        _draw(options, fits, edges, notes)
    named = pd.concat(labels, ignore_index=True)
    values = pd.concat([table for *_, table in fits], ignore_index=True)
    if options.format != "table":
        notes += advice
        return output.render(named, values, options.format)
    footer = f"low to high is the {100 * options.confidence:.10g}% interval"
    shown = output.for_screen(named, as_text(values), _RESULTS, _idle_columns(values))
    return f"{shown}\n{output.sentences([footer, *advice])}"


def _idle_columns(values: pd.DataFrame) -> list[str]:
    """Those that only say that nothing is amiss."""
    is_idle = {
        "flags": (values["flags"] == "").all(),
        "n_outliers": (values["n_outliers"] == 0).all(),
        "n_effective": (values["n_effective"] == values["n_readings"]).all(),
    }
    return [name for name in is_idle if is_idle[name]]


def _estimate_file(name: str, edges: Array | None, options: Namespace, notes: list[str]) -> tuple[Selection, Estimate]:
    selection = select(read(name, options, notes), options, notes)
    if options.plot and selection.counts is not None:
        raise ValueError("--plot draws readings in their order, which a histogram does not have. Leave it out.")
    settings = ("sigma", "limits", "outliers", "correlation", "noise", "rounding", "confidence", "n_jobs", "period")

    def fit(chosen: Selection, delta: Any) -> Estimate:
        parts = {part: getattr(chosen, part) for part in ("dither", "counts", "by", "axis")}
        given = {setting: getattr(options, setting) for setting in (*settings, "dither_gain")}
        return estimate(chosen.readings, delta=delta, edges=edges, progress=sys.stderr.isatty(), **parts, **given)

    selection, result = with_steps(fit, selection, options, notes)
    name_outliers(selection, result, edges, options, notes)
    return selection, result


def _draw(options: Namespace, fits: list[Any], edges: Array | None, notes: list[str]) -> None:
    from skdither import plot

    panels = [(*fit, int(position)) for fit in fits for position in np.flatnonzero(fit[-1]["n_readings"] > 0)]
    with save_panels(options.plot, len(panels), notes) as axes:
        for ax, (prefix, selection, result, table, position) in zip(axes, panels, strict=False):
            inputs = as_inputs(selection.record(position)[0], edges, options, table.iloc[position])
            plot.fit(inputs, result, quantity=table.index[position], ax=ax)
            ax.set_title(prefix.replace("$", r"\$") + ax.get_title())
