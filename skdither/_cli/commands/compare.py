"""``skdither compare``."""

import sys
from argparse import Namespace

import pandas as pd

from skdither._cli import output
from skdither._workflows.comparison import compare


def run(options: Namespace, notes: list[str]) -> str:
    given = {name: getattr(options, name) for name in ("ratios", "n_readings", "n_trials", "random_state", "n_jobs")}
    given |= {"dither": None if options.dither == "none" else options.dither, "inform": not options.unknown_sigma}
    table = compare(options.estimators, progress=sys.stderr.isatty(), **given)
    labels = pd.DataFrame({"estimator": table.pop("estimator")})
    if options.format == "table":
        formats = {"ratio": "{:g}", "nmse": "{:.3e}", "nmse_se": "{:.1e}", "bias": "{:+.1e}", "seconds": "{:.3f}"}
        table = table.assign(**{name: table[name].map(form.format) for name, form in formats.items()})
        return output.for_screen(labels, table, results=("nmse", "nmse_se", "bias"))
    return output.render(labels, table, options.format)
