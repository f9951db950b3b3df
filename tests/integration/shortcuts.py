"""Estimate with a shortcut and without it, and see that each way really ran."""

from typing import NamedTuple

import numpy as np

import skdither as sd
from skdither._integration import constant
from tests.seeds import generator

SHORTCUTS = {"student", "table", "rail_table", "lattice"}


class Ways(NamedTuple):
    fast: sd.Estimate
    slow: sd.Estimate
    share: float
    """Of the columns that were integrated, those that the shortcut did. Equal histograms count once."""

    def apart(self, *names):
        """In standard errors, with a row for each field."""
        fast, slow = (np.array([getattr(way, name) for name in names]) for way in (self.fast, self.slow))
        # Two open ends agree.
        difference = np.subtract(fast, slow, out=np.zeros(fast.shape), where=fast != slow)
        return np.abs(difference) / self.slow.standard_error


def switch_off(monkeypatch, *shortcuts):
    for shortcut in shortcuts:
        monkeypatch.setattr(constant, f"by_{shortcut}", lambda *_: (np.arange(0), {}))


def count_columns(way, monkeypatch):
    """A list that gains the number of columns that this way of integrating answers, each time that it runs."""
    counts = []
    integrate = getattr(constant, f"by_{way}")

    def counting(levels, *rest):
        found = integrate(levels, *rest)
        counts.append(len(levels) if way == "quadrature" else len(found[0]))
        return found

    monkeypatch.setattr(constant, f"by_{way}", counting)
    return counts


def both_ways(shortcut, X, monkeypatch, **options):
    switch_off(monkeypatch, *SHORTCUTS - {shortcut})
    by_shortcut = count_columns(shortcut, monkeypatch)
    by_quadrature = count_columns("quadrature", monkeypatch)
    fast = sd.estimate(X, delta=1, **options)
    n_integrated = sum(by_shortcut) + sum(by_quadrature)

    by_quadrature.clear()
    switch_off(monkeypatch, shortcut)
    slow = sd.estimate(X, delta=1, **options)
    assert sum(by_quadrature) >= min(n_integrated, X.shape[1])
    return Ways(fast, slow, sum(by_shortcut) / n_integrated)


def beside_rail(n, ratio, n_columns, *, dithered=True, outward=1):
    """Readings with values from well inside a rail at 0 to beyond it. Each column has some at it, and some inside."""
    rng = generator(3)
    truth = rng.uniform(-1 - 2 * ratio, 1.5 * ratio, 20 * n_columns)
    dither = rng.uniform(-0.5, 0.5, (n, len(truth))) * dithered
    codes = np.minimum(np.round(rng.normal(truth, ratio, dither.shape) + dither), 0)
    mixed = np.flatnonzero((codes == 0).any(axis=0) & (codes < 0).any(axis=0))[:n_columns]
    return outward * (codes - dither)[:, mixed], (None, 0) if outward > 0 else (0, None)
