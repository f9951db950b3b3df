"""Converters with uneven codes. All are simulated, but for the Arduino's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.pipeline import make_pipeline

import skdither as sd
from tests.seeds import generator, shifted, typical

WIDTHS = np.clip(typical(generator(0), 1, 0.3, 62), 0.1, None)
WIDTHS[[15, 31, 47]], WIDTHS[20] = 9, 0
EDGES = np.r_[-np.inf, 0.5 + np.cumsum(np.r_[0, WIDTHS]), np.inf]
STEP = np.median(WIDTHS[WIDTHS > 0])


def convert(inputs):
    return np.searchsorted(EDGES, inputs, side="right") - 1


def record(n, sigma, trials, dithered, seed=0):
    rng = generator(seed)
    truth = rng.uniform(5, 75, trials)
    dither = rng.uniform(-0.5, 0.5, (n, trials)) * dithered
    return truth, convert(truth + sigma * rng.standard_normal((n, trials)) + dither), dither if dithered else None


@pytest.mark.parametrize("sigma", [None, 0.1, "pooled"])
@pytest.mark.parametrize("dithered", [False, True])
def test_even_edges_are_a_step(dithered, sigma):
    dither = generator(0).uniform(-0.15, 0.15, (60, 20)) * dithered
    codes = np.round(10 + typical(generator(1), np.linspace(0, 1, 20), 1 / 3, (60, 20)) + dither / 0.3)
    codes[5, 3] = 90
    settings = {"sigma": sigma, "dither": dither if dithered else None}
    result, expected = (
        sd.estimate(codes, edges=0.3 * (np.arange(101) - 0.5), **settings),
        sd.estimate(0.3 * codes, delta=0.3, **settings),
    )
    for name in ("location", "low", "high"):
        assert (np.abs(getattr(result, name) - getattr(expected, name)) < 0.05 * expected.standard_error).all()
    assert [list(flags) for flags in result.flags] == [list(flags) for flags in expected.flags]


@pytest.mark.parametrize("ratios", [[0.3], np.geomspace(1e-4, 60, 160)], ids=["known", "unknown"])
@pytest.mark.parametrize("value", [EDGES[15] + 0.1, EDGES[16] - 0.5, EDGES[20], 0.7])
def test_against_a_dense_grid(value, ratios):
    rng = generator(0)
    dither = rng.uniform(-0.5, 0.5, 30)
    codes = convert(typical(rng, value, 0.3, 30) + dither)
    result = sd.estimate(
        codes, edges=EDGES, dither=dither, sigma=ratios[0] if len(ratios) == 1 else None, correlation="none"
    )
    grid = result.location + result.standard_error * np.linspace(-25, 25, 1501)
    joint = []
    for sigma in ratios:
        lower, upper = ((EDGES[codes + end] - dither - grid[:, None]) / sigma for end in (0, 1))
        share = sigma / np.hypot(sigma, STEP / np.sqrt(12))
        joint.append(
            np.log(special.ndtr(upper) - special.ndtr(lower) + 1e-300).sum(axis=1)
            + np.log(np.sqrt(share) * (1 + share))
        )
    marginal = special.softmax(joint).sum(axis=0)
    median, *ends = np.interp([0.5, 0.025, 0.975], np.cumsum(marginal) - marginal / 2, grid)
    location = median if "clipped" in result.flags and len(ratios) > 1 else marginal @ grid
    assert_allclose([result.location, result.low, result.high], [location, *ends], atol=0.05 * result.standard_error)


def test_counts_groups_outliers_correlation_and_rails():
    codes = convert(typical(generator(0), EDGES[40], 1, 200))
    expected = sd.estimate(codes, edges=EDGES)
    levels, counts = np.unique(codes, return_counts=True)
    assert sd.estimate(levels, counts=counts, edges=EDGES).high == pytest.approx(expected.high)
    assert_allclose(sd.estimate(np.tile(codes, 2), by=np.arange(400) // 200, edges=EDGES).high, expected.high)
    contaminated = sd.estimate([*codes, 1], edges=EDGES)
    assert (contaminated.n_outliers, contaminated.location) == (
        1,
        pytest.approx(expected.location, abs=0.1 * expected.standard_error),
    )
    assert sd.estimate(codes.repeat(5), edges=EDGES).standard_error > 0.7 * expected.standard_error
    top = sd.estimate([63] * 9, edges=EDGES)
    assert (top.low, top.high) == (pytest.approx(EDGES[-2]), np.inf)


def test_the_quantizer_and_the_estimator_in_a_pipeline():
    signal = typical(generator(0), EDGES[[15, 40]] + 0.1, 0.05, (300, 2))
    quantizer = sd.DitheredQuantizer(edges=EDGES, random_state=shifted(0))
    fitted = make_pipeline(quantizer, sd.PosteriorMeanEstimator(edges=EDGES)).fit(signal)
    assert_allclose(fitted[-1].location_, EDGES[[15, 40]] + 0.1, atol=0.04)
    assert np.isfinite(fitted.score(signal))
    each = quantizer.fit(signal).quantize(signal)
    assert_array_equal(each.codes, convert(signal + each.dither))
    assert_allclose(sd.estimate(each.codes, dither=each.dither, edges=EDGES).location, fitted[-1].location_, atol=1e-6)


@pytest.mark.parametrize(
    ("codes", "settings", "message"),
    [
        ([1, 2], {"edges": [0, 2, 1, 3]}, r"must not fall.*edges\[2\]"),
        ([1, 64], {}, "code 64, outside the table"),
        ([1, -1], {}, "code -1, outside the table"),
        ([20, 21], {}, "code 21, which has no width"),
        ([1.5, 2.5], {}, "not whole numbers"),
        ([2.495, 2.499] * 9, {}, "not whole numbers"),
        ([1, 2], {"delta": 1}, "edges or delta, not both"),
        ([1, 2], {"rounding": "floor"}, "edges or rounding"),
        ([1, 2], {"edges": [0, np.nan, 2, 3]}, "none missing"),
    ],
)
def test_refusals(codes, settings, message):
    with pytest.raises(ValueError, match=message):
        sd.estimate(codes, **{"edges": EDGES} | settings)


@pytest.mark.parametrize("signal", ["ramp", "sine", "inputs"])
def test_edges_from_a_thousand_readings_a_code(signal):
    rng, span = generator(0), EDGES[-2] - EDGES[1]
    time = np.linspace(0, 1, 1000 * 64)
    course = {
        "ramp": 2 * time - 1,
        "sine": np.sin(2 * np.pi * 7 * time),
        "inputs": stats.triang.ppf(time, 0.3, -1.2, 2.4),
    }[signal]
    inputs = 0.5 + span / 2 + 0.53 * span * course
    codes = convert(inputs + 0.3 * rng.standard_normal(len(time)))
    if signal == "inputs":
        found, scale = sd.code_edges(codes, inputs=inputs), 1
        assert_allclose(found, EDGES, atol=0.1)
    else:
        found, scale = sd.code_edges(codes, signal=signal), span / 62
        assert_array_equal(sd.code_edges(np.arange(64), counts=np.bincount(codes), signal=signal), found)
    assert np.sqrt(np.mean((scale * np.diff(found[1:-1]) - WIDTHS) ** 2)) < 0.05
    assert (found[0], found[22] - found[21], found[-1]) == (-np.inf, 0, np.inf)


def test_a_poor_record_is_warned_of():
    with pytest.warns(sd.ReadingsWarning, match="needs about 25,600"):
        sd.code_edges(np.arange(256).repeat(8))
    with pytest.warns(sd.ReadingsWarning, match="codes 0 to 9 or codes 201 to 255"):
        edges = sd.code_edges(np.arange(10, 201).repeat(100))
    assert_allclose(edges[[10, 11, 200, 201]], [-np.inf, 10.5, 199.5, np.inf])
    for codes in ([0, 1, 2, -1], [0, 1, 2.5], [1, 1, 2]):
        with pytest.raises(ValueError, match="codes must"):
            sd.code_edges(codes)


def test_a_real_ramp(data):
    log = pd.read_csv(data / "arduino_ramp_sw_0.csv")
    with pytest.warns(sd.ReadingsWarning, match="too few"):
        edges = sd.code_edges(log["code"], inputs=log["vout_meas"])
    assert np.median(np.diff(edges[1:-1])) == pytest.approx(log["vref"].mean() / 1024, rel=0.05)


def test_two_uneven_codes_leave_sigma_open():
    """Were their intervals to overlap by a rounding error, no noise at all would explain them best."""
    for code in range(1, 14):
        result = sd.estimate([code, code + 1], counts=[97, 28], edges=EDGES)
        grid, sigma = np.linspace(EDGES[code] - 1, EDGES[code + 2], 3001)[:, None], np.geomspace(1e-3, 3, 300)
        shares = np.diff([special.ndtr((edge - grid) / sigma) for edge in EDGES[code : code + 3]], axis=0)
        noise = sigma / np.hypot(sigma, STEP / np.sqrt(12))
        marginal = (shares[0] ** 97 * shares[1] ** 28) @ (np.sqrt(noise) * (1 + noise))
        expected = np.average(grid[:, 0], weights=marginal)
        assert result.location == pytest.approx(expected, abs=0.05 * result.standard_error)


def test_a_rare_neighbour_of_a_wide_code_shows_the_converter_alive():
    rng = generator(0)
    dither = rng.uniform(-0.5, 0.5, (125, 100))
    result = sd.estimate(convert(typical(rng, EDGES[16] + 1.1, 0.5, dither.shape) + dither), edges=EDGES, dither=dither)
    assert np.isfinite(result.standard_error).all()


@pytest.mark.parametrize("sigma", [0.02, "pooled"])
def test_an_outlier_near_a_wide_code(sigma):
    truth, codes, _ = record(30, 0.02, 60, False)
    truth[:3], codes[:, :3] = EDGES[16] + 2, 16
    codes[3, :3] = 12, 19, 22
    result = sd.estimate(codes, edges=EDGES, sigma=sigma)
    assert result.n_outliers[:3].tolist() == [1, 1, 1]
    assert ((result.low < truth) & (truth < result.high))[:3].all()


RAMP = np.round(typical(generator(0), np.linspace(-2, 65, 64_000), 0.3)).clip(0, 63)


@pytest.mark.parametrize("glitches", [[255], [70], [255] * 40, [65535] * 20_000, [254, 255] * 900])
def test_glitches_are_set_aside(glitches):
    inputs = np.linspace(0, 1, len(RAMP))
    with pytest.warns(sd.ReadingsWarning, match=f"Set aside {len(glitches):,} of .* 0 to 63 .*: {glitches[0]}"):
        assert_array_equal(sd.code_edges(np.r_[RAMP, glitches]), sd.code_edges(RAMP))
    with pytest.warns(sd.ReadingsWarning, match="glitches"):
        found = sd.code_edges(np.r_[RAMP, glitches], inputs=np.r_[inputs, np.zeros(len(glitches))])
    assert_array_equal(found, sd.code_edges(RAMP, inputs=inputs))


@pytest.mark.parametrize("glitches", [[-100], [-1], [64], [66], generator(1).integers(-100, 150, 1000)])
def test_no_glitch_sets_the_scale(glitches):
    glitches = [code for code in glitches if not 0 <= code <= 63]
    with pytest.warns(sd.ReadingsWarning) as caught:
        found = sd.code_edges(100 + np.r_[RAMP, glitches])
    assert any("glitches" in str(each.message) or "fades out" in str(each.message) for each in caught)
    assert_allclose(found[101:164] - 100, sd.code_edges(RAMP)[1:64], atol=1e-9)


@pytest.mark.filterwarnings("ignore:The record did not reach", "ignore:.*too few")
@pytest.mark.parametrize("codes", [np.where(RAMP > 31, RAMP + 20, RAMP), 16 * RAMP, RAMP + 3 * (RAMP == 63)])
def test_missing_codes_are_no_glitches(codes):
    assert_array_equal(np.flatnonzero(np.diff(sd.code_edges(codes).clip(-1, 1e4))), np.unique(codes))


@pytest.mark.filterwarnings("ignore:The record did not reach")
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("start", [9.7, 10, 10.3])
@pytest.mark.parametrize("sigma", [0.3, 0.5, 1, 2])
def test_the_thin_ends_of_a_ramp_do_not_set_the_scale(sigma, start, known):
    inputs = np.linspace(start, 50, 200_000)
    with pytest.warns(sd.ReadingsWarning, match="fades out"):
        found = sd.code_edges(np.round(typical(generator(0), inputs, sigma)).clip(0), inputs=inputs if known else None)
    reached = np.flatnonzero(np.isfinite(found))
    assert set(reached) > set(range(11, 51))
    assert_allclose(found[reached], reached - 0.5, atol=0.1)


@pytest.mark.filterwarnings("ignore:The record did not reach")
def test_noise_alone_is_no_ramp():
    with pytest.warns(sd.ReadingsWarning, match="noise alone"):
        sd.code_edges(np.round(typical(generator(0), 30, 3, 10_000)))
