"""Every fault through every model: one fault gets one flag, whichever model meets it. All readings are simulated."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.signal import lfilter

import skdither as sd
from skdither._posterior.checks.checklist import CHECKS
from tests.seeds import generator, shifted

N, RUNS = 300, 10
TIME = np.linspace(-1, 1, N)[:, None]


@dataclass(frozen=True)
class Converter:
    """A steady value behind a converter with a step of 1, and what its user states."""

    value: float = 100.3
    noise: float = 0.4
    memory: float = 0.0
    spoil: Callable = lambda codes, place: codes
    stated: dict = field(default_factory=dict)

    def inputs(self):
        white = generator(0).standard_normal((N, RUNS))
        return self.value + self.noise * lfilter([np.sqrt(1 - self.memory**2)], [1, -self.memory], white, axis=0)

    def record(self):
        dither = generator(1).uniform(-0.5, 0.5, (N, RUNS))
        return self.spoil(np.round(self.inputs() + dither), np.arange(N)[:, None]), dither


def estimate(converter):
    codes, dither = converter.record()
    result = sd.estimate(codes, dither=dither, delta=1, **converter.stated)
    return [dict(each) for each in result.flags], result.standard_error


def smooth(converter):
    codes, dither = converter.record()
    curve = sd.smooth(codes, dither=dither, delta=1, **converter.stated)
    return [dict(each) for each in curve.flags], np.sqrt(np.mean(curve.standard_error**2, axis=0))


def regressor(converter):
    flags, errors = [], []
    for targets in np.subtract(*converter.record()).T:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sd.ReadingsWarning)
            fitted = sd.QuantizedRegressor(**converter.stated).fit(TIME, targets)
        flags.append(dict(str(each.message).split(": ", 1) for each in caught))
        errors.append(np.sqrt(np.mean(fitted.predict(TIME, return_std=True)[1] ** 2)))
    return flags, np.array(errors)


def loop(converter):
    dither = sd.AdaptiveDither(delta=1, n_quantities=RUNS, random_state=shifted(0), **converter.stated)
    for place, inputs in enumerate(converter.inputs()):
        dither.tell(converter.spoil(np.round(inputs + dither.ask()), place))
    result = dither.result()
    return [dict(each) for each in result.flags], result.standard_error


def dead(codes, place):
    return np.full(codes.shape, 255.0)


def at_rail(codes, place):
    return np.minimum(codes, 100)


FAULTS = {
    # Each has its converter, its flag, and the least standard error that is honest: along a curve, its RMS.
    "dead channel": (Converter(spoil=dead), "one_level", 0.28),
    "dead, sigma stated": (
        Converter(spoil=dead, stated={"sigma": 0.05}),
        "one_level",
        0.28,
    ),
    "sigma too low": (Converter(noise=1, stated={"sigma": 0.3}), "step_mismatch", 0.05),
    "sigma too high": (Converter(stated={"sigma": 3}), "step_mismatch", 0.02),
    "pile-up": (Converter(value=99.8, noise=1.5, spoil=at_rail), "pile_up", 0.03),
    "pile-up in much noise": (Converter(value=99.8, noise=5, spoil=at_rail), "pile_up", 0.1),
    "stuck": (Converter(value=110, spoil=at_rail, stated={"limits": (0, 100)}), "stuck_at_rail", 1),
    "outliers": (Converter(spoil=lambda codes, place: codes + 40 * (place % 100 == 50)), "outliers", 0.02),
    "correlation": (Converter(noise=1, memory=0.8), "drift", 0.05),
}
MODELS = [estimate, smooth, regressor, loop]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("converter", "flag", "least_error"), FAULTS.values(), ids=FAULTS)
def test_a_fault_has_one_flag_in_every_model(converter, flag, least_error, model):
    flags, errors = model(converter)
    # A curve takes up some of a slow wander, and the loop keeps no order, so they miss about one correlation in ten.
    assert sum(flag in each for each in flags) >= (6 if flag == "drift" and model in (smooth, loop) else RUNS - 1)
    # The loop cannot tell a rail that it was not told of from a value that has moved away from its threshold.
    allowed = {flag, "sigma_unidentified", "clipped"} | ({"drift"} if (model, flag) == (loop, "pile_up") else set())
    others = [set(each) - allowed for each in flags]
    assert sum(map(bool, others)) <= 2
    assert np.median(errors) > least_error
    openings = tuple(check.sentence.partition("{")[0] for check in CHECKS if check.flag == flag)
    assert all(each[flag].startswith(openings) for each in flags if flag in each)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("noise", [0.04, 0.4, 3])
def test_a_sound_converter_is_seldom_flagged(noise, known, model):
    flags, _ = model(Converter(noise=noise, stated={"sigma": noise} if known else {}))
    assert sum(map(bool, flags)) <= 2


@pytest.mark.parametrize("model", MODELS)
def test_the_limits_that_a_pile_names_clear_it(model):
    piled = FAULTS["pile-up"][0]
    assert all("limits=(None, 100)" in each["pile_up"] for each in model(piled)[0] if "pile_up" in each)
    flags, _ = model(replace(piled, stated={"limits": (None, 100)}))
    assert sum(bool(set(each) - {"clipped"}) for each in flags) <= 2
