"""What the paper's estimators say of a step, a σ and a recorded dither that are right. A trial is a fit."""

import warnings

import skdither as sd
from experiments.measures import Share
from experiments.simulation import Signal, between, pick


def _said(estimator, X, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            estimator.fit(X, **options)
        except ValueError:
            return "refused"
    return " ".join(str(each.message) for each in caught)


def told_the_truth(rng, trials, n, n_columns):
    of_sigma, of_dither, of_step, kept_one = [], [], [], []
    for _ in range(trials):
        ratio = between(rng, 0.002, 3)
        signal = Signal(rng, n, ratio, n_columns)
        of_sigma.append(_said(sd.AutoDitherEstimator(sigma=ratio), signal.readings(pick(rng, [True, False]))))
        record = signal.record(dither=pick(rng, ["uniform", "stratified"]))
        of_dither.append(_said(sd.MeanEstimator(), record.codes, dither=record.dither))
        of_step.append(_said(sd.MeanEstimator(delta=1), signal.readings(pick(rng, [True, False]))))
        _said(untold := sd.MeanEstimator(), record.codes - record.dither)
        kept_one.append((untold.delta_ == 1).all())
    return {
        "σ doubted": Share(["show a sigma" in each for each in of_sigma]),
        "step doubted": Share(["contradicts delta" in each for each in of_step]),
        "step of 1 taken": Share(kept_one),
        "dither doubted": Share(["recorded dither" in each for each in of_dither]),
        "dither refused": Share([each == "refused" for each in of_dither]),
    }
