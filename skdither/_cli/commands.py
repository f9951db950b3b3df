"""What each command does. Each returns its output, and adds to the notes meant for standard error."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import output
from skdither._cli.drawing import check_plot_path, draw
from skdither._cli.files.reading import read
from skdither._cli.selection import Selection, select
from skdither._cli.strays import name_strays
from skdither._cli.terminal import printable
from skdither._readings.arranging import find_quantities
from skdither._readings.steps import UnknownStepError, infer_steps
from skdither._workflows.advice import advise
from skdither._workflows.comparison import compare
from skdither._workflows.estimation import estimate
from skdither._workflows.result import as_text, explain


def run_estimate(options: Namespace, notes: list[str]) -> str:
    if options.plot:
        check_plot_path(options.plot, options.file)
    selection = select(read(options, notes), options, notes)
    delta = options.delta
    if delta is None:
        selection = _with_steps(selection, options, notes)
    settings = ("sigma", "limits", "outliers", "correlation", "rounding", "confidence", "n_jobs")
    result = estimate(
        selection.readings,
        delta=delta,
        dither=selection.dither,
        by=selection.by,
        axis=selection.axis,
        progress=sys.stderr.isatty(),
        **{name: getattr(options, name) for name in settings},
    )
    if delta is None:
        _note_steps(result.delta, notes)
    name_strays(selection, result, notes)
    if options.sigma is None:
        notes.append("Sigma is estimated from the readings; --sigma gives it.")
    if options.plot:
        draw(options.plot, selection, result, notes)
    table = result.to_frame()
    advice = [printable(line) for line in explain(np.ravel(result.flags), lambda row: repr(table.index.tolist()[row]))]
    labels = selection.labels(table.index)
    if options.format != "table":
        notes += advice
        return output.render(labels, table, options.format)
    footer = f"low to high is the {100 * options.confidence:.10g}% interval"
    return "\n".join([output.render(labels, as_text(table), "table"), footer, *advice])


def _with_steps(selection: Selection, options: Namespace, notes: list[str]) -> Selection:
    """Of columns that the user did not ask for, leave out those whose step cannot be inferred."""
    if options.column or not selection.has_unlike_columns:
        return selection

    def shows_step(readings: Any) -> bool:
        try:
            infer_steps(find_quantities(readings), options.n_jobs)
        except UnknownStepError:
            return False
        return True

    if shows_step(selection.readings):
        return selection
    kept = [name for name, column in selection.readings.items() if shows_step(column)]
    if not kept:
        return selection
    for name in selection.readings.columns.drop(kept):
        notes.append(f"Left out column {name!r}: its step cannot be inferred. Use --column and --delta.")
    return replace(selection, readings=selection.readings[kept])


def _note_steps(delta: Any, notes: list[str]) -> None:
    distinct = pd.Series(np.ravel(delta)).dropna().unique()
    if len(distinct):
        listed = ", ".join(f"{step:.5g}" for step in distinct[:8]) + ", ..." * (len(distinct) > 8)
        notes.append(f"Inferred {'a step' if len(distinct) == 1 else 'steps'} of {listed}; --delta overrides.")


def run_advise(options: Namespace, notes: list[str]) -> str:
    advice = advise(
        delta=options.delta,
        sigma=options.sigma,
        n_readings=options.n_readings,
        target_rmse=options.target_rmse,
        can_subtract=not options.no_subtract,
    )
    if options.format == "text":
        return str(advice)
    fields = {name: value for name, value in vars(advice).items() if not name.startswith("_")}
    return output.to_json(fields | {"estimator": type(advice.estimator).__name__})


def run_compare(options: Namespace, notes: list[str]) -> str:
    table = compare(
        options.estimators,
        ratios=options.ratios,
        n_readings=options.n_readings,
        n_trials=options.n_trials,
        dither=None if options.dither == "none" else options.dither,
        inform=not options.unknown_sigma,
        random_state=options.random_state,
        n_jobs=options.n_jobs,
        progress=sys.stderr.isatty(),
    )
    labels = pd.DataFrame({"estimator": table.pop("estimator")})
    if options.format == "table":
        formats = {"ratio": "{:g}", "nmse": "{:.3e}", "nmse_se": "{:.1e}", "bias": "{:+.1e}", "seconds": "{:.3f}"}
        table = table.assign(**{name: table[name].map(form.format) for name, form in formats.items()})
    return output.render(labels, table, options.format)
