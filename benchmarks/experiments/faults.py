"""Every fault through every model: one fault gets one flag, whichever model meets it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import skdither as sd
from experiments.measures import Share
from experiments.simulation import Signal

N = 300
TIME = np.linspace(-1, 1, N)[:, None]


@dataclass(frozen=True)
class Converter:
    """A steady value behind a converter with a step of 1, and what its user states."""

    value: float = 100.3
    noise: float = 0.4
    memory: float = 0.0
    spoil: Callable = lambda codes, row: codes
    stated: dict = field(default_factory=dict)

    def inputs(self, rng, trials):
        signal = Signal(rng, N, self.noise, trials, self.memory)
        return self.value + signal.values - signal.truth

    def record(self, rng, trials):
        dither = rng.uniform(-0.5, 0.5, (N, trials))
        return self.spoil(np.round(self.inputs(rng, trials) + dither), np.arange(N)[:, None]), dither


def by_estimate(rng, trials, converter):
    codes, dither = converter.record(rng, trials)
    result = sd.estimate(codes, dither=dither, delta=1, **converter.stated)
    return result.flags, result.standard_error


def by_smooth(rng, trials, converter):
    codes, dither = converter.record(rng, trials)
    curve = sd.smooth(codes, dither=dither, delta=1, **converter.stated)
    return curve.flags, np.sqrt(np.mean(curve.standard_error**2, axis=0))


def by_regressor(rng, trials, converter):
    flags, errors = [], []
    for targets in np.subtract(*converter.record(rng, trials)).T:
        with warnings.catch_warnings(record=True, action="always", category=sd.ReadingsWarning) as caught:
            fitted = sd.QuantizedRegressor(delta=1, **converter.stated).fit(TIME, targets)
        flags.append(dict(str(each.message).split(": ", 1) for each in caught))
        errors.append(np.sqrt(np.mean(fitted.predict(TIME, return_std=True)[1] ** 2)))
    return flags, np.array(errors)


def by_loop(rng, trials, converter):
    loop = sd.AdaptiveDither(delta=1, n_quantities=trials, random_state=rng, **converter.stated)
    for row, inputs in enumerate(converter.inputs(rng, trials)):
        loop.tell(converter.spoil(np.round(inputs + loop.ask()), row))
    result = loop.result()
    return result.flags, result.standard_error


def dead(codes, row):
    return np.full(codes.shape, 255.0)


def at_rail(codes, row):
    return np.minimum(codes, 100)


MODELS = {"estimate": by_estimate, "smooth": by_smooth, "regressor": by_regressor, "loop": by_loop}
"""Each gives every trial's flags, and its standard error: along a curve, the RMS of that."""
FAULTS = {
    "dead channel": (Converter(spoil=dead), "one_level", 0.28),
    "dead, sigma stated": (Converter(spoil=dead, stated={"sigma": 0.05}), "one_level", 0.28),
    "sigma too low": (Converter(noise=1, stated={"sigma": 0.3}), "step_mismatch", 0.05),
    "sigma too high": (Converter(stated={"sigma": 3}), "step_mismatch", 0.02),
    "pile-up": (Converter(value=99.8, noise=1.5, spoil=at_rail), "pile_up", 0.03),
    "pile-up in much noise": (Converter(value=99.8, noise=5, spoil=at_rail), "pile_up", 0.1),
    "stuck": (Converter(value=110, spoil=at_rail, stated={"limits": (0, 100)}), "stuck_at_rail", 1),
    "outliers": (Converter(spoil=lambda codes, row: codes + 40 * (row % 100 == 50)), "outliers", 0.02),
    "correlation": (Converter(noise=1, memory=0.8), "drift", 0.05),
}
"""Each has its converter, its flag, and the least standard error that is honest."""


def faulty_converter(rng, trials, model, fault):
    converter, flag, least_error = FAULTS[fault]
    flags, errors = MODELS[model](rng, trials, converter)
    allowed = {flag, "sigma_unidentified", "clipped"}
    # The loop cannot tell a rail that it was not told of from a value that has moved away from its threshold.
    if (model, flag) == ("loop", "pile_up"):
        allowed.add("drift")
    return {
        "its flag": Share([flag in each for each in flags]),
        "other flags": Share([bool(each.keys() - allowed) for each in flags]),
        "honest error": Share(errors > least_error),
    }


def sound_converter(rng, trials, model, noise, told):
    flags, _ = MODELS[model](rng, trials, Converter(noise=noise, stated={"sigma": noise} if told else {}))
    return {"flagged": Share([bool(each) for each in flags])}


def stated_rail(rng, trials, model):
    converter = Converter(value=99.8, noise=1.5, spoil=at_rail, stated={"limits": (None, 100)})
    flags, _ = MODELS[model](rng, trials, converter)
    return {"flagged": Share([bool(each.keys() - {"clipped"}) for each in flags])}
