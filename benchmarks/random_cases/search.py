"""The winner of a `GridSearchCV` with the default score, against the best candidate."""

from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skdither
from experiments.measures import at_most
from experiments.simulation import between, pick, rms

USUAL_COUNT = 100


def draw(rng):
    case = {"readings": pick(rng, [25, 125, 500]), "sigma": between(rng, 0.004, 0.6), "step": pick(rng, [1, 0.01, 5])}
    return case | {"over": pick(rng, ["estimators", "estimators", "sigma", "dither", "step"])}


def candidates_of(case, rng):
    """The steps of each one's Pipeline."""
    step = case["step"]
    sigma = case["sigma"] * step
    seed = int(rng.integers(2**31))

    def steps(name="AutoDither", dither="uniform", delta=step, sigma=sigma):
        quantizer = skdither.DitheredQuantizer(delta=delta, dither=dither, random_state=seed)
        estimator = getattr(skdither, f"{name}Estimator")(delta=delta, sigma=sigma)
        return [("quantizer", quantizer), ("estimator", estimator)]

    if case["over"] == "estimators":
        others = rng.choice(["AlphaTrimmed", "GGML", "DitheredML", "AutoDither"], 2, replace=False)
        return [steps(name, sigma=pick(rng, [None, sigma])) for name in ("Mean", "Midrange", *others)]
    if case["over"] == "sigma":
        return [steps(sigma=times * sigma) for times in (0.1, 1, 10)]
    if case["over"] == "dither":
        return [steps(dither=dither, sigma=None) for dither in (None, "uniform", "gaussian")]
    return [steps(delta=times * step) for times in (0.5, 1, 4)]


def simulate(case, rng, n_columns):
    truth = 20 * case["step"] * rng.random(n_columns)
    return truth, rng.normal(truth, case["sigma"] * case["step"], (case["readings"], n_columns))


def judge(case, rng):
    """Each candidate's true error is measured on fresh signals."""
    candidates = candidates_of(case, rng)
    _, searched = simulate(case, rng, 150)
    truth, fresh = simulate(case, rng, 1000)
    errors = [rms(clone(Pipeline(steps)).fit(fresh)[-1].location_ - truth) ** 2 for steps in candidates]
    grid = [{name: [step] for name, step in steps} for steps in candidates]
    search = GridSearchCV(Pipeline(candidates[0]), grid, refit=False, error_score="raise").fit(searched)
    winner = search.cv_results_["rank_test_score"].argmin()
    return {"winner's error over the best's": (errors[winner] / min(errors), at_most(1.3))}
