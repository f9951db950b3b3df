import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from skdither import theory
from tests.reference import BY_COUNT, BY_RATIO
from tests.seeds import shifted


@pytest.mark.parametrize(("ratio", "shape", "beta", "bound", "quantized"), BY_RATIO)
def test_reference_by_ratio(ratio, shape, beta, bound, quantized):
    found = theory.gg_shape(ratio), theory.beta(shape), theory.ncrb(ratio, 1), theory.nmse_quantized_mean(ratio, 25)
    assert_allclose(found, (shape, beta, bound, quantized), rtol=1e-6)


def test_reference_by_count():
    n, first, second = np.transpose(BY_COUNT)
    assert_allclose([theory.xi1(n), theory.xi2(n)], [first, second], rtol=1e-6)


def test_figures_that_the_paper_states():
    assert [f"{p:.3g}" for p in theory.gg_shape([0.004, 0.04, 0.4])] == ["158", "14.3", "2.16"]
    assert_allclose(theory.xi1([5, 25, 125]), [0.1098, 0.0385, 0.00956], rtol=1e-3)
    assert_allclose(theory.xi2([5, 25, 125]), [0.2296, 0.3132, 0.3737], atol=1e-4)
    assert (f"{theory.nmse_midrange(125):.2e}", f"{theory.nmse_mean(0, 125):.2e}") == ("3.12e-05", "6.67e-04")


def test_the_fits_and_where_they_fail():
    assert theory.xi2(25, "fit") == pytest.approx(0.3126, abs=1e-4)
    assert theory.xi1(125, "cubic") == pytest.approx(theory.xi1(125), rel=0.02)
    assert theory.xi1(1e4, "cubic") / theory.xi1(1e4) == pytest.approx(1.75, abs=0.01)
    assert theory.xi1(1e4, "linear") / theory.xi1(1e4) == pytest.approx(1.22, abs=0.01)
    assert theory.nvar_ggml(0.04, 1) / theory.ncrb(0.04, 1) == pytest.approx(0.84, abs=0.005)


@pytest.mark.parametrize("n", [2, 3, 17, 1e6, 1e12])
def test_boundaries_meet_their_definitions(n):
    assert theory.nvar_ggml(theory.xi1(n), n) == pytest.approx(theory.nmse_midrange(n), rel=1e-9)
    best = optimize.minimize_scalar(lambda r: np.log(theory.nmse_quantized_mean(r, n)), bounds=(0.01, 2))
    assert theory.xi2(n) == pytest.approx(best.x, abs=1e-4)


def test_regimes_include_their_lower_boundary():
    first, second = theory.xi1(25), theory.xi2(25)
    assert theory.regime([0, first * 0.999, first, second * 0.999, second, 100], 25).tolist() == [1, 1, 2, 2, 3, 3]
    assert theory.regime([[0.0], [0.145]], [1, 2]).tolist() == [[3, 1], [3, 3]]


@pytest.mark.parametrize("ratio", [0.02, 0.049, 0.051, 0.3])
def test_quantized_mean_against_the_papers_integral(ratio):
    m, n = np.arange(-6, 7), 9

    def error(x):
        p = special.ndtr((m + 0.5 - x) / ratio) - special.ndtr((m - 0.5 - x) / ratio)
        return x**2 + m**2 @ p / n + (n - 1) / n * (m @ p) ** 2 - 2 * x * (m @ p)

    assert theory.nmse_quantized_mean(ratio, n) == pytest.approx(integrate.quad(error, -0.5, 0.5)[0], rel=1e-9)


def test_limits():
    assert theory.gg_shape([0, 1e300]).tolist() == [np.inf, pytest.approx(2)]
    assert theory.beta([2, np.inf]).tolist() == [pytest.approx(1), 0]
    assert_allclose(theory.nmse_quantized_mean(0, [1, 1e6]), 1 / 12)
    assert_allclose(theory.ncrb([0, 1e-9, 29.9, 1e6], 1), [0, 0.553589e-9, 29.9**2 + 1 / 12, 1e12], rtol=1e-6)


@pytest.mark.parametrize("sigma", [0, 0.001, 0.08, 0.8, 200, 1e6])
@pytest.mark.parametrize("make", [theory.noise_distribution, theory.gg_approximation])
def test_distributions(make, sigma):
    noise = make(2, sigma)
    assert_allclose(noise.stats("vk"), [sigma**2 + 1 / 3, -1.2 / (1 + 3 * sigma**2) ** 2], atol=1e-7, rtol=1e-9)
    levels = np.array([1e-4, 0.3, 0.5, 0.95])
    points = noise.ppf(levels)
    assert_allclose(noise.cdf(points), levels, rtol=1e-6)
    assert integrate.quad(noise.pdf, points[1], points[3])[0] == pytest.approx(0.65, rel=1e-6)
    assert stats.kstest(noise.rvs(2000, random_state=shifted(0)), noise.cdf).pvalue > 1e-5


def test_density_keeps_its_far_tail():
    assert theory.noise_distribution(1, 0.004).logpdf(3.0) == pytest.approx(special.log_ndtr(-2.5 / 0.004))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.gg_shape(-1), "ratio"),
        (lambda: theory.ncrb(np.nan, 5), "ratio"),
        (lambda: theory.nmse_mean("0.1", 5), "ratio"),
        (lambda: theory.xi1(0), "n must"),
        (lambda: theory.xi2(5, "cubic"), "method"),
        (lambda: theory.noise_distribution(0, 1), "delta"),
    ],
)
def test_bad_arguments(call, name):
    with pytest.raises(ValueError, match=name):
        call()
