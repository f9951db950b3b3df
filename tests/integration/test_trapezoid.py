"""The search over σ, and the rough bound by which integrals are laid out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.special import softmax

from skdither import theory
from skdither._integration.fixed_points import rough_bound
from skdither._integration.prior import log_noise_prior
from skdither._integration.trapezoid import Guess, integrate_sigma


def log_evidence(ratio, count, variance):
    """That of Gaussian readings whose variance includes the rounding's."""
    total = ratio**2 + 1 / 12
    return -0.5 * count * (np.log(total / variance) + variance / total - 1)


@pytest.mark.parametrize("first_guess", [0.01, 1.0, 30.0])
@pytest.mark.parametrize(("count", "variance"), [(10, 0.08), (10, 4.0), (1000, 0.08), (1000, 0.2), (100_000, 50.0)])
def test_a_grid_finds_the_mean_of_sigma_from_any_start(count, variance, first_guess):
    guess = Guess(np.array([first_guess]), np.array([1.5 * first_guess]), np.array([10.0]))
    nodes = integrate_sigma(
        lambda _, ratio, prior: prior + log_evidence(ratio, count, variance), guess, False, depth=12
    )

    log_ratio = np.linspace(-30, 8, 400_001)
    ratio = np.exp(log_ratio)
    density = np.exp(log_evidence(ratio, count, variance) + log_noise_prior(ratio))
    expected = integrate.simpson(density * ratio, x=log_ratio) / integrate.simpson(density, x=log_ratio)
    assert softmax(nodes.log_weight) @ nodes.ratio == pytest.approx(expected, rel=0.01)
    assert not nodes.unbounded[0]


def test_a_grid_says_when_nothing_bounds_sigma():
    guess = Guess(np.array([0.1]), np.array([1.0]), np.array([1.0]))
    assert integrate_sigma(lambda _, __, prior: prior, guess, bounded=False, depth=7).unbounded[0]
    assert not integrate_sigma(lambda _, __, prior: prior, guess, bounded=True, depth=7).unbounded[0]


def test_the_rough_bound_is_near_the_exact_one():
    ratio = np.geomspace(1e-3, 10, 50)
    assert_allclose(rough_bound(ratio), theory.ncrb(ratio, 1), rtol=0.05)
