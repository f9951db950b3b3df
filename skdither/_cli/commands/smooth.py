"""``skdither smooth``."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import columns, output
from skdither._cli.clock import find_times
from skdither._cli.commands.opening import open_sheet
from skdither._cli.drawing import save_panels
from skdither._cli.files.sheet import Sheet
from skdither._cli.selection import Selection, select
from skdither._cli.steps import note_steps, with_steps
from skdither._workflows.result import explain
from skdither._workflows.smoothing import Curve, smooth

_TAKING_TURNS = 0.15
"""The share of rows on which the label changes, if one sensor reports ten times as often as another."""


def run(options: Namespace, notes: list[str]) -> str:
    sheet = open_sheet("smooth", options, notes)
    column, times = find_times(sheet, options, notes)
    selection = select(sheet, options, notes, () if column is None else (column,))
    if not options.by:
        _ask_for_groups(sheet, selection.readings, times, notes)

    def fit(chosen: Selection) -> Curve:
        settings = "delta", "sigma", "limits", "rounding", "confidence", "period"
        given = {name: getattr(options, name) for name in settings}
        parts: dict[str, Any] = {"times": times, "dither": chosen.dither, "by": chosen.by}
        return smooth(chosen.readings, progress=sys.stderr.isatty(), **parts, **given)

    selection, curve = with_steps(fit, selection, options, notes)
    if options.delta is None:
        note_steps(curve.delta, notes)
    readings, table, (quantities, flags) = selection.readings, curve.to_frame(), curve._each_quantity()
    notes += explain(flags, lambda row: repr(quantities[row]))
    if options.plot:
        _draw(selection, curve, options, notes)
    when = (
        pd.Series(np.arange(1, len(table) + 1), name="row")
        if column is None
        else pd.Series((sheet.rough_numbers if sheet.numeric[column] else sheet.text)(column), name=sheet.names[column])
    )
    keys = [key.astype(object) for key in selection.by or ()]
    labels = pd.concat([pd.concat([when, pd.Series(name, when.index), *keys], axis=1) for name in readings])
    names: list[str] = []
    for name in (when.name, "quantity", *(key.name for key in keys)):
        names.append(name + "_" * sum(each.rstrip("_") == name for each in names))
    values = pd.concat([pd.concat([readings[name].rename("reading"), table[name]], axis=1) for name in readings])
    return output.render(labels.set_axis(names, axis=1), values, options.format)


def _ask_for_groups(sheet: Sheet, readings: pd.DataFrame, times: pd.Series | None, notes: list[str]) -> None:
    """One curve between several sensors would be wrong, and nothing in it would say so."""
    order = np.arange(len(readings)) if times is None else np.argsort(times.rank().to_numpy(), kind="stable")
    rows = readings.iloc[order].astype(float)
    texts = [
        each
        for each, name in enumerate(sheet.names)
        if not sheet.numeric[each] and name != getattr(times, "name", None)
    ]
    for column in [each for each in texts if columns.has_few_labels(sheet, each)][:3]:
        found = f"Column {sheet.names[column]!r} has a few repeating labels"
        cure = f"--by {column + 1} smooths each apart."
        # A status changes as one value goes on. Sensors take turns, and each goes on from its own last reading.
        labels = sheet.text(column)[order]
        own = rows.groupby(labels).diff().abs().mean()
        if np.mean(labels[1:] != labels[:-1]) > _TAKING_TURNS and (2 * own < rows.diff().abs().mean()).any():
            raise ValueError(f"{found}, and the readings jump to and fro between them. {cure}")
        notes.append(f"{found}; {cure}")


def _draw(selection: Selection, curve: Curve, options: Namespace, notes: list[str]) -> None:
    from skdither import plot

    shown = selection.readings.sub(0 if selection.dither is None else selection.dither, axis=0)
    if options.period:
        shown -= options.period * np.rint((shown - curve.value) / options.period)
    quantities = [label for label, flags in zip(*curve._each_quantity(), strict=True) if "no_readings" not in flags]
    with save_panels(options.plot, len(quantities), notes) as axes:
        for ax, quantity in zip(axes, quantities, strict=False):
            plot.curve(shown, curve, quantity=quantity, ax=ax)
