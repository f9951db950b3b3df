"""``skdither smooth``."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd

from skdither._cli import output
from skdither._cli.clock import find_times
from skdither._cli.commands.opening import open_sheet
from skdither._cli.drawing import save_panels
from skdither._cli.selection import Selection, select
from skdither._cli.steps import note_steps, with_steps
from skdither._workflows.result import explain
from skdither._workflows.smoothing import Curve, smooth


def run(options: Namespace, notes: list[str]) -> str:
    sheet = open_sheet("smooth", options, notes)
    column, times = find_times(sheet, options, notes)

    def fit(chosen: Selection) -> Curve:
        settings = "delta", "sigma", "limits", "rounding", "confidence", "period"
        given = {name: getattr(options, name) for name in settings}
        return smooth(chosen.readings, times=times, dither=chosen.dither, progress=sys.stderr.isatty(), **given)

    selection, curve = with_steps(
        fit, select(sheet, options, notes, () if column is None else (column,)), options, notes
    )
    if options.delta is None:
        note_steps(curve.delta, notes)
    readings, table = selection.readings, curve.to_frame()
    notes += explain(list(curve.flags), lambda row: repr(readings.columns[row]))
    if options.plot:
        from skdither import plot

        with save_panels(options.plot, readings.shape[1], notes) as axes:
            for ax, name in zip(axes, readings, strict=False):
                shown = readings[name] - (0 if selection.dither is None else selection.dither)
                if options.period:
                    shown -= options.period * np.rint((shown - curve.value[name]) / options.period)
                plot.curve(shown, curve, quantity=name, ax=ax)
    when = (
        {"row": np.arange(1, len(table) + 1)}
        if column is None
        else {sheet.names[column]: sheet.rough_numbers(column) if sheet.numeric[column] else sheet.text(column)}
    )
    labels = pd.concat(
        [pd.DataFrame(when).assign(**{"quantity" + "_" * ("quantity" in when): name}) for name in readings]
    )
    values = pd.concat([pd.concat([readings[name].rename("reading"), table[name]], axis=1) for name in readings])
    return output.render(labels, values, options.format)
