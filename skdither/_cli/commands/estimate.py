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
from skdither._cli.outliers import as_inputs, name_outliers
from skdither._cli.selection import Selection, select
from skdither._cli.steps import with_steps
from skdither._cli.terminal import as_options, printable
from skdither._types import Array
from skdither._workflows.estimation import estimate
from skdither._workflows.result import Estimate, as_text, explain

_RESULTS = ("location", "standard_error", "low", "high")
_SETTINGS = ("sigma", "limits", "outliers", "correlation", "noise", "rounding", "confidence", "period", "dither_gain")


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
    name_outliers(selection, result, edges, options, notes)
    return selection, result


def _draw(files: list[_Fitted], edges: Array | None, options: Namespace, notes: list[str]) -> None:
    from skdither import plot

    panels = [(file, position) for file in files for position in np.flatnonzero(file.table["n_readings"] > 0).tolist()]
    with save_panels(options.plot, len(panels), notes) as axes:
        for ax, (file, position) in zip(axes, panels, strict=False):
            record, _ = file.selection.record(position)
            inputs = as_inputs(record, edges, options, file.table.iloc[position])
            plot.fit(inputs, file.result, quantity=file.table.index[position], ax=ax)
            # Matplotlib would take the text between two dollar signs for mathematics.
            ax.set_title(file.prefix.replace("$", r"\$") + ax.get_title())
