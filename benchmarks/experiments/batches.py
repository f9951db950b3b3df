"""Whether two batches differ, by the two recipes of the quick start."""

import numpy as np
from scipy import stats

from experiments.measures import Share
from experiments.simulation import Signal, estimate

DIFFERENCE = 0.1
"""In steps."""
N_READINGS = 125


def two_batches(rng, trials, dithered, ratio):
    signal = Signal(rng, N_READINGS, ratio, trials)

    def batch(shift=0, noise=ratio):
        values = rng.normal(signal.truth + shift, noise, signal.values.shape)
        return signal.record(values, dither="uniform" if dithered else None).readings

    first, same, noisier, higher = batch(), batch(), batch(noise=1.5 * ratio), batch(shift=DIFFERENCE)
    seconds = {"found": higher, "false alarms": same, "if noisier": noisier}
    before = estimate(first)
    afters = {name: estimate(second) for name, second in seconds.items()}
    return (
        {f"ranks: {name}": Share(_ranks_differ(rng, first, second)) for name, second in seconds.items()}
        | {f"estimates: {name}": Share(_estimates_differ(before, after)) for name, after in afters.items()}
        | {"cover": Share(~_estimates_differ(before, afters["found"], by=DIFFERENCE))}
    )


def _estimates_differ(before, after, by=0):
    return np.abs(after.location - before.location - by) > 1.96 * np.hypot(before.standard_error, after.standard_error)


def _ranks_differ(rng, first, second):
    ranks = np.split(stats.rankdata(np.vstack([first, second]), axis=0).T, 2, axis=1)
    options = {"axis": 1, "n_resamples": 999, "batch": 20, "random_state": rng}
    return stats.permutation_test(ranks, lambda ours, _, axis: ours.sum(axis), **options).pvalue < 0.05
