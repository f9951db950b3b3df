"""Simulated noise of many shapes, and the small simulated logs in ``cases``."""

from pathlib import Path

from experiments.noise import readings_under
from tests.seeds import generator

CASES = Path(__file__).parent / "cases"


def readings(noise, n, ratio, n_columns, *, dithered=False):
    """The truth, uniform over a step of 1, and readings of shape (n, n_columns)."""
    return readings_under(generator(0), n_columns, noise, ratio, dithered, n)
