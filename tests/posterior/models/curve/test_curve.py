import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import savgol_filter

import skdither as sd
from skdither._posterior.integration.moving.mesh import Mesh
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.integration.moving.splines import fit_spline
from tests.oracle import coverage, mse
from tests.seeds import generator

TIME = np.linspace(0, 1, 2000)
SHAPES = {"warm-up": 6 * (1 - np.exp(-3 * TIME)), "sine": 2.5 * np.sin(3 * np.pi * TIME + 1)}


def read(truth, ratio, dithered=False, seed=0):
    rng = generator(seed)
    dither = dithered * rng.uniform(-0.5, 0.5, len(truth))
    return np.round(rng.normal(truth, ratio) + dither) - dither


@pytest.mark.parametrize(("walk", "cubic"), [(0, 0), (0.7, 1.3)])
def test_the_spline_is_the_gaussian_process(walk, cubic):
    rng = generator(0)
    times, values, noise = np.r_[0, np.sort(rng.uniform(0, 4, 22))], rng.normal(size=23), rng.uniform(0.1, 1, 23)
    mesh, jump, first = Mesh(times, np.arange(22)), 2.0 * (np.arange(22) == 9), np.array([4.0, 5.0, 6.0])
    spline = fit_spline(mesh, Sites(1 / noise, values / noise), np.tile([walk, cubic, 3.0], (22, 1)), jump, first)

    def kernel(one, other, walk, in_jump=np.minimum):
        early, late = np.minimum.outer(one, other), np.maximum.outer(one, other)
        ramps = (np.interp(each, times[9:11], [0, 1]) for each in (one, other))
        smooth = 3 * early**3 * (10 * late**2 - 5 * early * late + early**2) / 120
        smooth += 4 + 5 * early * late + 6 * (early * late) ** 2 / 4 + 2 * in_jump.outer(*ramps)
        return smooth + walk * early + cubic * early**2 * (3 * late - early) / 6

    covariance = kernel(times, times, walk) + np.diag(noise)

    def posterior(cross, prior):
        return cross @ np.linalg.solve(covariance, values), np.diag(
            prior - cross @ np.linalg.solve(covariance, cross.T)
        )

    between = 0.7 * times[:-1] + 0.3 * times[1:]
    for at in (times, between):
        assert_allclose(
            mesh.at(spline.value(), at), posterior(kernel(at, times, walk), kernel(at, at, walk)), atol=1e-8
        )
    # The rate is the trend's, by central differences, with the jump spread evenly over its cell.
    h, ends = 1e-4, np.r_[between - 1e-4, between + 1e-4]
    slope = np.hstack([-np.eye(22), np.eye(22)]) / (2 * h)
    expected = posterior(slope @ kernel(ends, times, 0), slope @ kernel(ends, ends, 0, np.multiply) @ slope.T)
    assert_allclose(mesh.at(spline.rate(), between), expected, rtol=1e-3, atol=1e-3)
    at_mean = stats.norm(mesh.at_readings(spline.fitted)[0], np.sqrt(noise)).logpdf(values).sum()
    evidence = at_mean + spline.log_occam_factor()
    assert evidence == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values), abs=1e-6)


@pytest.mark.parametrize(("ratio", "dithered"), [(0.02, False), (0.1, False), (0.02, True), (0.4, False)])
@pytest.mark.parametrize("shape", SHAPES)
def test_it_beats_filters_tuned_on_the_truth(shape, ratio, dithered):
    ours, rolling, savgol, covered = [], [], [], []
    for seed in range(8):
        truth = SHAPES[shape] + seed / 8
        y = read(truth, ratio, dithered, seed)
        curve = sd.smooth(y, delta=1)
        ours.append(mse(curve.value, truth))
        covered.append(coverage(curve, truth))
        rolling.append(
            [mse(pd.Series(y).rolling(n, center=True, min_periods=1).mean(), truth) for n in (41, 81, 161, 321)]
        )
        savgol.append([mse(savgol_filter(y, n, 3), truth) for n in (201, 451, 651, 901, 1301, 1801)])
    assert np.mean(savgol, axis=0).min() / np.mean(ours) >= (1.8 if ratio < 0.4 else 1 / 1.25)
    assert ratio == 0.4 or np.mean(rolling, axis=0).min() / np.mean(ours) >= 5
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("change", ["abrupt", "ramp", "plunge", "outliers"])
@pytest.mark.parametrize(("shape", "ratio", "dithered"), [("sine", 0.1, False), ("warm-up", 0.02, True)])
def test_no_ringing(shape, ratio, dithered, change):
    since = np.arange(2000) - 900
    course = {"abrupt": since >= 0, "ramp": np.clip(since / 20, 0, 1), "plunge": -np.expm1(-since.clip(0) / 5)}
    truth, away = SHAPES[shape] - 40 * course.get(change, 0), np.abs(since) > 60
    calm, stirred = [], []
    for seed in range(3):
        y, rng = read(truth, ratio, dithered, seed), generator(seed)
        y += (change == "outliers") * (rng.random(2000) < 0.01) * rng.integers(-10, 11, 2000)
        value = sd.smooth(y, delta=1).value
        assert mse(value, truth) < 0.2 * mse(y, truth)
        stirred.append(mse(value[away], truth[away]))
        calm.append(
            mse(sd.smooth(read(SHAPES[shape], ratio, dithered, seed), delta=1).value[away], SHAPES[shape][away])
        )
    assert np.mean(stirred) <= 2 * np.mean(calm)


@pytest.mark.parametrize("period", [40, 400])
def test_fast_detail_in_a_long_log(period):
    truth = 2 * np.sin(2 * np.pi * np.arange(20_000) / period)
    curve = sd.smooth(read(truth, 0.3))
    assert mse(curve.value, truth) < 10 * (0.3**2 + 1 / 12) / period
    assert curve.sigma == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(("ratio", "dithered"), [(0.3, False), (1, False), (0.05, True)])
def test_a_constant_has_no_wiggles(ratio, dithered):
    """The curve costs a few degrees of freedom, where the constant costs one. The rare record costs a dozen."""
    Y = np.column_stack([read(np.full(2000, 7.3), ratio, dithered, seed) for seed in range(9)])
    squared_error = np.mean((sd.smooth(Y, delta=1).value - 7.3) ** 2, axis=0)
    assert np.median(squared_error / sd.estimate(Y, delta=1).standard_error ** 2) < 7


def test_one_level_and_one_rail():
    curve = sd.smooth([21.5] * 200, delta=0.5)
    assert_array_equal([curve.low, curve.value, curve.high], np.c_[[21.25, 21.5, 21.75]] + np.zeros(200))
    assert "one_level:" in repr(curve)
    stuck = sd.smooth([255] * 50, delta=1, limits=(0, 255))
    assert (stuck.low[0], stuck.high[0], "stuck_at_rail" in stuck.flags) == (254.5, np.inf, True)


def test_rows_come_back_in_their_order_with_their_labels():
    rng = generator(0)
    rows = np.sort(rng.choice(np.r_[:800, 1000:2000], 700, replace=False))
    times = pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(rows, "s")
    y = pd.Series(0.5 * read(SHAPES["sine"][rows], 0.1), times, name="v").mask(rng.random(700) < 0.05)
    expected, order = sd.smooth(y), rng.permutation(700)
    assert (expected.delta, expected.value.name) == (0.5, "v")
    assert mse(expected.value, 0.5 * SHAPES["sine"][rows]) < 0.03**2
    shuffled = y.iloc[order]
    for value in (
        sd.smooth(shuffled).value,
        sd.smooth(shuffled.tolist(), times=rows[order]).value,
        sd.smooth(shuffled.to_numpy(), times=list(times[order].to_pydatetime())).value,
        sd.smooth(shuffled.reset_index(), times="index").value["v"],
        sd.smooth(shuffled.to_frame().assign(w=shuffled + 1)).to_frame()["v", "value"],
    ):
        assert_allclose(value, expected.value.iloc[order], atol=1e-5)
    assert list(expected.to_frame()) == ["value", "standard_error", "low", "high", "rate", "rate_low", "rate_high"]


def test_recorded_dither_rails_floor_rounding_and_an_error_code():
    rng = generator(0)
    dither, truth = rng.uniform(0, 3, 2000), SHAPES["sine"]
    codes = np.minimum(np.floor(rng.normal(truth, 0.05) + dither), 3)
    codes[rng.random(2000) < 0.2] = -127
    curve = sd.smooth(codes, dither=dither, limits=(None, 3), rounding="floor")
    assert mse(curve.value, truth) < 0.03**2
    assert list(curve.flags) == ["clipped", "outliers"]


@given(
    n=st.sampled_from([1, 2, 3, 5, 13, 200]),
    ratio=st.sampled_from([0, 0.3, 1e4]),
    sigma=st.sampled_from([None, 0, 1]),
    times=st.sampled_from(["even", "repeated", "bursts", "same"]),
    outlier=st.sampled_from([0, 9.9e37]),
)
def test_any_log_gets_a_curve_near_its_readings(n, ratio, sigma, times, outlier):
    y, number = read(np.linspace(0, 5, n), ratio), np.arange(n)
    times = {"even": number, "repeated": number // 3, "bursts": number + 1e7 * (number // 7), "same": 0 * number}[times]
    logged = y + outlier * ((number == 6) & (n > 5))
    curve = sd.smooth(logged, times=times, delta=1, sigma=sigma and sigma * ratio)
    assert (np.abs(curve.value - np.median(y)) < 2 * np.ptp(y) + 1).all()
    assert (curve.low < curve.high).all()
    assert ((curve.rate_low < curve.rate) & (curve.rate < curve.rate_high)).all()


def test_exact_readings_in_distant_bursts_get_a_curve():
    y, times = np.round(np.linspace(0, 5, 13)), np.arange(13) + 1e7 * (np.arange(13) // 7)
    curve = sd.smooth(y, times=times, delta=1, sigma=0)
    assert np.abs(curve.value - y).max() < 3


@pytest.mark.parametrize(
    ("readings", "settings", "message"),
    [
        ([1, 2, 3], {"times": [1, 2]}, "times must have one value"),
        ([1, 2, 3], {"times": ["a", "b", "c"]}, "times holds the text"),
        ([1, 2, 3], {"times": "t"}, "not a column"),
        ([1, 2, np.inf], {}, "infinity"),
        (np.ones((4, 2, 2)), {}, "Reshape"),
        ([1, 2, 3], {"sigma": "pooled"}, "sigma must"),
        ([], {}, "empty"),
    ],
)
def test_bad_input(readings, settings, message):
    with pytest.raises(ValueError, match=message):
        sd.smooth(readings, **settings)


def test_a_long_staircase_is_not_followed_stair_by_stair():
    truth = 6 * (1 - np.exp(-np.linspace(0, 3, 60_000)))
    curve = sd.smooth(read(truth, 0.02))
    assert mse(curve.value, truth) < 0.02**2
    assert curve.sigma == pytest.approx(0.02, rel=0.1)


def test_bands_cover_after_one_crossing():
    """Two levels hardly show σ, so the readings leave the slope open. A band that ignored that would miss often."""
    covers = []
    for seed in range(24):
        below, above = generator(seed).uniform(0.1, 0.45, 2)
        truth = np.linspace(3.5 - below, 3.5 + above, 300)
        curve = sd.smooth(read(truth, 0.01, seed=100 + seed))
        assert list(curve.flags) == ["sigma_unidentified"]
        covers.append(coverage(curve, truth))
    assert np.mean(covers) > 0.93


def test_a_random_walk_is_flagged():
    assert "drift" in sd.smooth(read(generator(1).normal(0, 0.05, 10_000).cumsum(), 0.1)).flags


def test_two_readings_that_refute_sigma_are_both_kept():
    curve = sd.smooth([1257.0, -1316.0], times=[0, 0], delta=1, sigma=0)
    assert ((curve.value >= -1316) & (curve.value <= 1257)).all()
    assert "outliers" not in curve.flags


def test_a_jump_over_several_levels_is_no_other_step():
    assert list(sd.smooth(np.repeat([20, 25], 100), delta=1).flags) == ["sigma_unidentified"]
    assert "step_mismatch" not in sd.smooth(np.repeat([20, 25, 33, 11], 100), delta=1).flags
    assert "step_mismatch" in sd.smooth(4 * np.round(np.linspace(0, 5, 200)), delta=1).flags


def test_an_outlier_beside_a_quiet_stretch_is_not_the_tail_of_a_pile():
    y = np.tile([20, 21, 20, 20, 20, 20, 21, 20, 20, 20], 10)
    y[43:58] = 21, 20, 21, 20, 20, 22, 21, 26, 20, 21, 20, 20, 20, 20, 21
    assert "outliers" in sd.smooth(y, delta=1).flags


SLOW = 20 + 3 * np.sin(np.arange(600) / 80)


@pytest.mark.parametrize(
    "times",
    [np.arange(600) + gap * (np.arange(600) >= 300) for gap in (86400, 1e12)]
    + [np.where(np.arange(600) == 300, 0, 1.7e9 + np.arange(600))],
    ids=["a day", "an age", "a zero"],
)
def test_stretches_are_as_good_as_alone(times):
    logs, rest = [read(SLOW, 0.15, seed=seed) for seed in range(4)], np.arange(600) != 300
    together = np.array([sd.smooth(y, times=times).value for y in logs])
    alone = np.array([np.r_[sd.smooth(y[:300]).value, sd.smooth(y[300:]).value] for y in logs])
    assert mse(together[:, rest], SLOW[rest]) < 1.25 * mse(alone[:, rest], SLOW[rest])


@pytest.mark.parametrize("length", [10, 30, 150])
def test_bursts_far_apart(length):
    place = np.arange(600) % length
    times, level = place + 1e7 * (np.arange(600) // length), 20 + np.sin((np.arange(600) - place) / 100)
    y = read(level, 0.4)
    assert mse(sd.smooth(y, times=times).value, level) < 4 * (0.4**2 + 1 / 12) / length
    warming = 20 + 5 * np.exp(-3 * place / length)
    y = read(warming, 0.15)
    assert mse(sd.smooth(y, times=times).value, warming) < mse(y, warming)


@pytest.mark.parametrize(
    ("codes", "limits"),
    [
        ([255], (0, 255)),
        ([0, 0], (0, 255)),
        ([8190] * 3, None),
        ([8190, 8191] * 10, None),
        ([9.9e37] * 5, None),
        ([8189.7, 8190.1, 8190.4], None),
    ],
)
def test_error_codes_are_outliers(codes, limits):
    y = read(SLOW, 0.15)
    y[50 : 50 + len(codes)] = codes
    curve = sd.smooth(y, delta=1, limits=limits)
    assert np.abs(curve.value - SLOW).max() < 0.4
    assert f"Set aside {len(codes)} of 600" in curve.flags["outliers"]


def test_a_state_that_lasts_is_followed():
    truth = np.where(np.arange(600) // 50 == 4, 60, SLOW)
    assert np.abs(sd.smooth(read(truth, 0.1)).value - truth).max() < 1


def test_outliers_on_a_steep_slope():
    rng, truth = generator(1), 130.0 * np.arange(600)
    y = read(truth, 1) + (rng.random(600) < 0.03) * rng.integers(-100, 100, 600)
    assert mse(sd.smooth(y, delta=1).value, truth) < 0.3**2


def test_a_quiet_state_far_off_is_no_error_code():
    for lengths in ([180, 10, 10], [190, 10, 0]):
        y = np.repeat([0, 500, 0], lengths)
        assert np.abs(sd.smooth(y, delta=1).value - y).max() < 0.5
