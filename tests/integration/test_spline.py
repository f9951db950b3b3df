"""The curve's spline against a Gaussian process."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skdither._integration.propagation import Sites
from skdither._integration.spline import Mesh, fit_spline
from tests.seeds import generator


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


@pytest.mark.parametrize("in_a_cell", [1, 2, 5])
@pytest.mark.parametrize("quintic", [1, 1e8])
def test_a_parabola_a_billion_deviations_high_keeps_its_digits(in_a_cell, quintic):
    times = np.linspace(0, 32, 300)
    mesh, values = Mesh(times, np.arange(0, 299, in_a_cell)), 1e6 * (7 + times + times**2)
    no_jumps = np.zeros(len(mesh.starts))
    process_noise = np.outer(no_jumps + 1, [0, 0, quintic])
    spline = fit_spline(mesh, Sites(np.ones(300), values), process_noise, no_jumps, np.array([1e20, 1e22, 1e24]))
    mean, variance = mesh.at_readings(spline.fitted)
    assert_allclose(mean, values, rtol=0, atol=0.01)
    assert ((variance > 0.01) & (variance < 1)).all()
