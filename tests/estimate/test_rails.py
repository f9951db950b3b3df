"""Rails, and dither that was subtracted too early."""

import numpy as np
import pytest
from scipy import optimize, stats

import skdither as sd
from tests.seeds import generator, typical


def wide_dither(value):
    rng = generator(0)
    dither = rng.uniform(-6, 6, 400)
    return np.minimum(np.round(value + typical(rng, 0, 0.2, 400) + dither), 255), dither


@pytest.mark.parametrize("value", [253.2, 256.0])
def test_wide_dither_beside_a_rail_must_be_given(value):
    codes, dither = wide_dither(value)
    with pytest.raises(ValueError, match="dither="):
        sd.estimate(codes - dither, delta=1, limits=(0, 255))
    result = sd.estimate(codes, dither=dither, limits=(0, 255), sigma=0.2)
    assert result.location == pytest.approx(value, abs=4.5 * result.standard_error)
    assert "clipped" in result.flags


def test_wide_dither_far_from_the_rails_is_harmless():
    codes, dither = wide_dither(240.2)
    assert sd.estimate(codes - dither, delta=1, limits=(0, 255)).location == pytest.approx(240.2, abs=0.08)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("limit", "threshold"), [(10.3, 10.3), (10.7, 10.5)])
def test_a_rail_off_the_grid(limit, threshold, sign):
    signal = typical(generator(0), 10.2, 1, 5000)
    readings = np.where(signal >= threshold, limit, np.round(signal))
    lower = np.where(readings == limit, threshold, readings - 0.5)
    upper = np.where(readings == limit, np.inf, np.minimum(readings + 0.5, threshold))
    best = optimize.minimize_scalar(
        lambda m: -np.log(stats.norm.cdf(upper - m) - stats.norm.cdf(lower - m)).sum(), (10, 10.4)
    )
    result = sd.estimate(sign * readings, delta=1, sigma=1, limits=(None, limit) if sign > 0 else (-limit, None))
    assert sign * result.location == pytest.approx(best.x, abs=0.05 * result.standard_error)
    assert "clipped" in result.flags
