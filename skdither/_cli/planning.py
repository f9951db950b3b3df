"""The commands that read no file, ``advise`` and ``compare``. Only these wait for scikit-learn."""

import sys
from argparse import Namespace

import pandas as pd

from skdither._cli import output
from skdither._cli.messages import width_of
from skdither._workflows import advise, compare


def run_advise(options: Namespace, notes: list[str]) -> str:
    given = {name: getattr(options, name) for name in ("delta", "sigma", "n_readings", "target_rmse")}
    advice = advise(can_subtract=not options.no_subtract, **given)
    if options.format == "text":
        # The text comes with a line break within one of its sentences.
        text = str(advice).replace(",\n", ", ") if width_of(sys.stdout) else str(advice)
        return output.sentences(text.split("\n"))
    fields = {name: value for name, value in vars(advice).items() if not name.startswith("_")}
    return output.to_json(fields | {"estimator": type(advice.estimator).__name__})


def run_compare(options: Namespace, notes: list[str]) -> str:
    given = {name: getattr(options, name) for name in ("ratios", "n_readings", "n_trials", "random_state", "n_jobs")}
    given |= {"dither": None if options.dither == "none" else options.dither, "inform": not options.unknown_sigma}
    table = compare(options.estimators, progress=sys.stderr.isatty(), **given)
    labels = pd.DataFrame({"estimator": table.pop("estimator")})
    if options.format == "table":
        formats = {"ratio": "{:g}", "nmse": "{:.3e}", "nmse_se": "{:.1e}", "bias": "{:+.1e}", "seconds": "{:.3f}"}
        table = table.assign(**{name: table[name].map(form.format) for name, form in formats.items()})
        return output.for_screen(labels, table, results=("nmse", "nmse_se", "bias"))
    return output.render(labels, table, options.format)
