"""``skdither advise``."""

from argparse import Namespace

from skdither._cli import output
from skdither._workflows.advice import advise


def run(options: Namespace, notes: list[str]) -> str:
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
