"""What the checks compute, against SciPy's distributions and optimiser."""

import numpy as np
import pytest
from scipy import optimize, stats

from skdither._checks.dither import fit_rough_line
from skdither._checks.shape import rounding_bias
from skdither._readings.levels import Levels
from tests.seeds import generator


@pytest.mark.parametrize("law", [stats.norm(0.2, 0.45), stats.laplace(-0.3, 0.25), stats.uniform(-0.75, 1.7)])
def test_the_bias_of_exact_shares_is_within_its_interval(law):
    codes = np.arange(-4.0, 5)
    shares = law.cdf(codes + 0.5) - law.cdf(codes - 0.5)
    used = shares > 0
    _, low, high = rounding_bias(Levels(codes[None, used], 1e4 * shares[None, used], np.array([used.sum()])), 0.95)[0]
    assert low < shares @ codes - law.mean() < high < low + 0.2


@pytest.mark.parametrize("ratio", [0.08, 0.3, 2])
def test_the_rough_line_is_near_the_maximum_of_the_likelihood(ratio):
    rng = generator(0)
    dac = rng.uniform(-125, 125, (1, 500))
    codes = np.round(rng.normal(rng.random() + dac / 100, ratio))

    def misfit(line):
        law = stats.norm(line[0] + line[1] / 100 * (dac - dac.mean()), np.exp(line[2]))
        return -np.log(law.cdf(codes + 0.5) - law.cdf(codes - 0.5) + 1e-300).sum()

    best = optimize.minimize(misfit, [0.5, 1, np.log(0.5)], method="Nelder-Mead").x
    line = fit_rough_line(codes, None, dac, np.ones(codes.shape))
    assert (line.height[0], 100 * line.slope[0]) == pytest.approx(best[:2], abs=2e-3)
    assert line.ratio[0] == pytest.approx(np.exp(best[2]), rel=0.02)
