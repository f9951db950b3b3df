"""Hold the package to each claim in the table of calibrations, and print what was measured.

    python benchmarks/calibrate.py                   # the whole table
    python benchmarks/calibrate.py curve loop/rail   # the rows whose names begin so
    python benchmarks/calibrate.py --seed 7          # on other simulated readings

It exits with 1 if a claim fails, which a true one does at most once in 10,000 runs. The rows on real readings are
left out unless SKDITHER_DATA names their folder.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import skdither as sd
from calibrations import CALIBRATIONS
from experiments import real_logs
from pages import markdown


def runnable(name):
    return real_logs.FOLDER is not None or not name.startswith("real/")


def verdicts(name, case, trials, seed):
    """A row for each claim about one case."""
    calibration = CALIBRATIONS[name]
    settings = ", ".join(f"{key}={value}" for key, value in case.items())
    rng = np.random.default_rng([seed, *f"{name} {settings}".encode()])
    with warnings.catch_warnings(action="ignore", category=sd.ReadingsWarning):
        measures = calibration.experiment(rng, trials, **case)
    return [
        {
            "Calibration": name,
            "case": settings,
            "measure": key,
            "claim": str(claim),
            "measured": f"{measures[key].figure:.3g}",
            "limits": "{:.3g} to {:.3g}".format(*measures[key].limits),
            "holds": measures[key].allows(claim),
        }
        for key, claim in calibration.claims.items()
    ]


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args(words)
    available = list(filter(runnable, CALIBRATIONS))
    for start in options.names:
        if not any(name.startswith(start) for name in available):
            parser.error(f"no name begins with {start!r}. Those that can be run are: {', '.join(available)}")
    chosen = [name for name in available if name.startswith(tuple(options.names) or "")]

    jobs = [(name, case, CALIBRATIONS[name].trials) for name in chosen for case in CALIBRATIONS[name].cases]
    found = Parallel(options.n_jobs, batch_size=1)(delayed(verdicts)(*job, options.seed) for job in jobs)
    table = pd.DataFrame([row for rows in found for row in rows])
    failed = table[~table["holds"]]
    print(markdown(table), end="\n\n")
    print(f"{len(failed)} of {len(table):,} claims fail.")
    if len(failed):
        print(markdown(failed))
    return int(len(failed) > 0)


if __name__ == "__main__":
    sys.exit(main())
