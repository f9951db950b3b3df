"""``skdither smooth``."""

import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from skdither._cli import output
from skdither._cli.drawing import check_plot_path, save_panels
from skdither._cli.files.reading import read_table
from skdither._cli.labels import ask_for_groups
from skdither._cli.selection import Selection, select
from skdither._cli.steps import with_steps
from skdither._cli.terminal import as_options
from skdither._cli.times.clock import find_times
from skdither._cli.times.restarts import run_on
from skdither._readings.tables.times import DAY
from skdither._workflows.result import explain
from skdither._workflows.smoothing import Curve, smooth

_SETTINGS = ("sigma", "limits", "rounding", "confidence", "period", "dither_gain", "counter")
_SHOWN_AS_A_CLOCK = (10, 3 * DAY)
"""In seconds. Over a shorter log the ticks would need fractions of a second, and over a longer one a date."""


def run(options: Namespace, notes: list[str]) -> str:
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
            **{setting: getattr(options, setting) for setting in _SETTINGS},
        )

    selection, curve = with_steps(fit, selection, options, notes)
    notes.append(f"The rate is per {found.unit}.")
    quantities, flags = curve._each_quantity()
    notes += map(as_options, explain(flags, lambda row: repr(quantities[row])))
    if options.plot:
        _draw(selection, curve, options, notes)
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


def _draw(selection: Selection, curve: Curve, options: Namespace, notes: list[str]) -> None:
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
