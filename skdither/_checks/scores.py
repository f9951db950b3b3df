"""A constant's readings, each less what rounding is expected to have added. Both `shape` and `correlation` need them.

A reading's score is its error e = y − μ, less the sawtooth that rounding gives it under its dither. That has mean zero
under any dither, so a ramp of dither does not look like drift. At a rail or in an uneven code, where the interval
reaches from a to b, the score is

    Φ((e + a)/σ) + Φ((e + b)/σ) − 1,

which for an ordinary reading with little noise is the same.
"""

import numpy as np

from skdither._checks.fit import Fit
from skdither._kernels import NO_SAWTOOTH_FROM, crossings, sawtooth
from skdither._readings import cached
from skdither._types import Array

WILDEST = 6
"""In σ, or in steps if those are greater. No one reading may decide a test of correlation."""
_FURTHEST = 1e15
"""Single precision holds the square of this."""
_GREATEST_FLOAT = np.finfo(float).max


class Scores:
    """For the columns that vary, in the order of their readings. Nothing is worked out until it is asked for."""

    def __init__(self, fit: Fit) -> None:
        assert fit.series is not None
        assert fit.kept is not None
        self._fit = fit
        self.varies = (fit.good.size > 1) & ~fit.answer.stuck
        self.rows = slice(None) if self.varies.all() else self.varies
        self._series = fit.series.select(self.rows)
        self.kept = fit.kept[self.rows]

    @cached
    def _missing(self) -> Array:
        """The flat places of the gaps and the outliers."""
        return np.flatnonzero(~self.kept)

    @cached
    def size(self) -> Array:
        n_rows, width = self.kept.shape
        return width - np.bincount(self._missing // width, minlength=n_rows)

    @cached
    def weights(self) -> Array:
        return self.kept if self._series.weights is None else self._series.weights * self.kept

    @cached
    def ratio(self) -> Array:
        """Where nothing bounds σ, it counts as one step."""
        fitted = self._fit.answer.sigma[self.rows]
        return np.where(np.isnan(fitted), 1.0, np.minimum(fitted, _GREATEST_FLOAT))

    @cached
    def errors(self) -> Array:
        """In steps, or in σ where that is greater; zero if not kept. Single precision is then plenty."""
        errors = np.empty(self.kept.shape, np.float32)
        location = self._fit.answer.location[self.rows, None]
        with np.errstate(over="ignore"):
            if self.ratio.max() > 1:
                np.multiply(self._series.steps - location, 1 / np.maximum(self.ratio, 1)[:, None], out=errors)
            else:
                np.subtract(self._series.steps, location, out=errors)
        errors.put(self._missing, 0)
        return np.asarray(errors.clip(-_FURTHEST, _FURTHEST, out=errors))

    @cached
    def _has_sawtooth(self) -> Array:
        fit = self._fit
        return (self.ratio < NO_SAWTOOTH_FROM) & (~fit.spacing.plain[self.rows] | fit.dither_is_recorded)

    @cached
    def if_dithered(self) -> Array:
        """The same less the sawtooth, in any column that may have one."""
        rows = self._has_sawtooth
        if rows.all():
            found = sawtooth(self.errors, self.ratio.astype(np.float32))
            return np.subtract(self.errors, found, out=found)
        if not rows.any():
            return self.errors
        scores = self.errors.copy()
        scores[rows] -= sawtooth(scores[rows], self.ratio[rows].astype(np.float32))
        return scores

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each row of those."""
        scores = self.if_dithered
        is_counted = self._series.weights is not None
        count = self.weights.sum(axis=1) if is_counted else self.size
        weighted = scores * self.weights if is_counted else scores.astype(float)
        mean = np.einsum("ij->i", weighted) / count
        return mean, np.einsum("ij,ij->i", weighted, scores if is_counted else weighted) / count - mean**2

    def centred(self) -> Array:
        """For correlation. Each row has a mean of zero, and is zero where a reading is not kept."""
        fit, bounds = self._fit, self._series.bounds
        scores = self.if_dithered.clip(-WILDEST, WILDEST)
        on_levels = (fit.spacing.repeats | fit.spacing.other_grid)[self.rows] & self._has_sawtooth
        if not fit.dither_is_recorded and on_levels.any():
            scores[on_levels] = self.errors[on_levels].clip(-WILDEST, WILDEST)
        if bounds is not None:
            irregular = ~fit.every.is_ordinary[self.rows]
            errors = self._series.steps[irregular] - fit.answer.location[self.rows][irregular, None]
            scores[irregular] = crossings(errors, bounds[irregular], self.ratio[irregular])
            scores.put(self._missing, 0)
        scores -= (scores.sum(axis=1) / np.maximum(self.size, 1)).astype(np.float32)[:, None]
        scores.put(self._missing, 0)
        return scores
