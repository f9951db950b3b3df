"""The curve's stretches of noise, against every path."""

import numpy as np

from skdither._models.curve_noise import _likeliest_path
from tests.seeds import generator


def test_the_stretches_are_the_best_of_all_paths():
    log_mass = generator(0).normal(size=(7, 3))
    paths = np.indices([3] * 7).reshape(7, -1).T
    totals = log_mass[np.arange(7), paths].sum(axis=1) - 0.8 * np.count_nonzero(np.diff(paths), axis=1)
    assert _likeliest_path(log_mass, 0.8).tolist() == paths[totals.argmax()].tolist()
