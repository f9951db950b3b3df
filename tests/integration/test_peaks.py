"""A few readings on a known background, against a dense grid."""

import numpy as np
import pytest

from experiments import photons
from skdither._integration.peaks import Points, Prior, by_peaks, frame_evidence
from skdither._readings.levels import Levels
from tests.seeds import generator


@pytest.mark.parametrize("step", [1, 700])
@pytest.mark.parametrize(("n", "share"), [(1, 0.1), (2, 0.1), (4, 0.1), (8, 0.5)])
def test_the_heaviest_peak_and_the_interval(n, share, step):
    X = photons.frame(generator(0), 300, n, share, step)[1]
    location, *ends = np.transpose([photons.with_all_known(y, share, step) for y in X.T]) / step
    points = Points.of(Levels(np.sort(X.T) / step, np.ones(X.T.shape), np.full(300, n)))
    prior = Prior(*np.multiply.outer([28 / step, share, 0, 8000 / step, 4000 / step], np.ones(300)))
    found, width = by_peaks(points, prior, 0.95), ends[1] - ends[0]
    # Where the flat part has weight, the caller gives the gate instead.
    has_a_pulse = found["log_odds"] > np.log(400)
    assert has_a_pulse.any() == (n > 1)
    is_off = np.abs(np.subtract([found["low"], found["high"]], ends)) > 0.02 * width
    assert is_off[:, has_a_pulse].sum() <= 0.02 * 2 * has_a_pulse.sum()
    # A coarse step gives a peak shoulders, in which the two grids may not see the same shallow valley.
    apart = (np.abs(found["location"] - location) / width)[found["probability"] > 0.5]
    assert np.quantile(apart, 0.99 if step == 1 else 0.95) < 0.005


def test_the_slopes_of_the_evidence():
    X = np.sort(photons.frame(generator(0), 200, 6, 0.3)[1].T)
    points = Points.of(Levels(X, np.ones(X.shape), np.full(200, 6)))

    def evidence(ratio, share):
        prior = Prior(*np.multiply.outer([ratio, share, 0, 8000, 4000], np.ones(200)))
        return frame_evidence(points, prior, np.full(200, 32))

    gain, slope, n_good = evidence(20, 0.4)
    assert (evidence(20.002, 0.4)[0] - gain) / 1e-4 == pytest.approx(slope, rel=0.01)
    assert (evidence(20, 0.4001)[0] - gain) / 1e-4 == pytest.approx((1200 - n_good) / 0.4 - n_good / 0.6, rel=0.01)
