"""``skdither advise``."""

import sys
from argparse import Namespace

from skdither._cli import output
from skdither._cli.terminal import width_of
from skdither._workflows.advice import advise


def run(options: Namespace, notes: list[str]) -> str:
    given = {name: getattr(options, name) for name in ("delta", "sigma", "n_readings", "target_rmse")}
    advice = advise(can_subtract=not options.no_subtract, **given)
    if options.format == "text":
        # The text comes with a line break within one of its sentences.
        text = str(advice).replace(",\n", ", ") if width_of(sys.stdout) else str(advice)
        return output.sentences(text.split("\n"))
    fields = {name: value for name, value in vars(advice).items() if not name.startswith("_")}
    return output.to_json(fields | {"estimator": type(advice.estimator).__name__})
