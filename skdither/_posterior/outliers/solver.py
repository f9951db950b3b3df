"""The posterior of each column: choose its model, with outliers or without, and integrate it."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from skdither._kernels.likelihood import log_probability, log_width
from skdither._posterior.integration import quadrature, student, table
from skdither._posterior.integration.contamination import Background, within
from skdither._posterior.integration.histograms import Memo
from skdither._posterior.integration.quadrature import SharedNoise
from skdither._posterior.outliers import screening
from skdither._readings.block import Block
from skdither._readings.driver import store
from skdither._readings.grid import measure_spacing, on_grid, snap
from skdither._readings.levels import Levels
from skdither._types import Array, Fields

Outliers = float | Literal["auto"]
_CONVINCING = 0.9
"""The chance of being an outlier that some reading must have. At a half, over 1% of clean columns would have one."""


@dataclass(frozen=True)
class Posterior:
    """The model, and what is wanted of it."""

    confidence: float | None
    """None where only σ is wanted."""
    outliers: Outliers = 0.0
    shared: SharedNoise | None = None

    def solve(self, levels: Levels, noise: Array, plain: Array, steady: Array) -> Fields:
        """The answers, with the number of outliers and the range of the ``good`` readings.

        ``noise`` is as for :meth:`integrate`. A column that is not ``steady`` moves, so the shape of its histogram
        shows no outliers, except those far from all other readings.
        """
        model = choose_model(levels, self.outliers, plain, steady, noise if self.shared is None else np.nan)
        fields: Fields = {"good_low": model.first, "good_high": model.last, "n_near": np.zeros(len(levels))}
        fields["n_unexplained"] = np.zeros(len(levels))
        fields["lower_population"], fields["upper_population"] = model.populations.T
        clean, kept, rows = np.ones(len(levels), dtype=bool), model.levels, model.suspects
        if model.background is not None:
            answers = self.fit_outliers(model, noise[rows])
            # Unless the fit calls some reading an outlier, the model without outliers stands.
            found = (answers["n_near"] > 0) | (self.outliers != "auto")
            store(fields, {name: each[found] for name, each in answers.items()}, rows[found], len(levels))
            clean[rows[found]] = False
        if clean.any():
            store(fields, self.integrate(kept if clean.all() else kept.select(clean), noise[clean]), clean, len(levels))
        return fields | {"n_outliers": model.n_far + fields["n_near"]}

    def fit_outliers(self, model: "Model", noise: Array) -> Fields:
        """The answers for a model's suspects, with their outliers counted."""
        assert model.background is not None
        rows = model.suspects
        answers = self.integrate(part := model.levels.select(rows), noise, model.background)
        return answers | _count_outliers(part, answers, model.background, model.first[rows], model.last[rows])

    def integrate(self, levels: Levels, noise: Array, background: Background | None = None) -> Fields:
        """``noise`` is σ/Δ, NaN if unknown, or what turns the shared σ into it."""
        fields: Fields = {name: np.zeros(len(levels), dtype=bool) for name in ("stuck", "unbounded")}
        left = np.ones(len(levels), dtype=bool)
        for shortcut in (table.integrate, student.integrate) if self.shared is None and np.isnan(noise).all() else ():
            if left.any():
                rows, answers = shortcut(levels, background, self.confidence)
                store(fields, answers, rows, len(levels))
                left[rows] = False
        if left.any():
            rest = levels.select(left), background and background.select(left), noise[left]
            store(fields, quadrature.integrate(*rest, self.shared, self.confidence), left, len(levels))
        return fields


@dataclass(frozen=True)
class NoiseKernel:
    """The posterior mean of σ, as a kernel for sorted blocks. One instance serves one fit."""

    _memo: Memo = field(default_factory=Memo)

    def __call__(self, block: Block) -> Fields:
        def solver(levels: Levels, settings: Array) -> Array:
            return Posterior(None).integrate(levels, settings[:, 0])["sigma"][:, None]

        return {"sigma": self._memo.solve(solver, on_grid(block)[0], block.ratio[:, None])[0][:, 0]}


@dataclass(frozen=True, kw_only=True)
class Model:
    """The readings to fit, and the outliers to allow for."""

    levels: Levels
    """Without the ``n_far`` readings outside ``first`` to ``last``, which are outliers past doubt."""
    n_far: Array
    first: Array
    last: Array
    populations: Array
    suspects: Array
    """The columns that may have nearer outliers, to which ``background`` belongs."""
    background: Background | None


def choose_model(
    levels: Levels, outliers: Outliers, plain: Array, steady: Array, ratio: Array | float = np.nan
) -> Model:
    n = len(levels)
    first, last, populations, n_far = np.full(n, -np.inf), np.full(n, np.inf), np.full((n, 2), np.nan), np.zeros(n)
    rows, background = np.arange(0), None
    if outliers and outliers != "auto":
        rows, background = np.arange(n), screening.with_share(levels, outliers)
    elif outliers and (rows := np.flatnonzero(screening.may_have_outliers(levels, plain, ratio))).size:
        found = screening.screen(part := levels.select(rows), plain[rows])
        first[rows], last[rows], populations[rows] = found.first, found.last, found.populations
        n_far[rows] = (part.weights * ~within(part, found.first, found.last)).sum(axis=1)
        if n_far.any():
            levels = levels.where(within(levels, first, last))
            # An outlier off the grid may have hidden that the rest are on it.
            levels = snap(levels, measure_spacing(levels))
        suspect = np.isfinite(found.background.log_background) & steady[rows]
        rows, background = rows[suspect], found.background.select(suspect) if suspect.any() else None
    return Model(
        levels=levels,
        n_far=n_far,
        first=first,
        last=last,
        populations=populations,
        suspects=rows,
        background=background,
    )


def _count_outliers(levels: Levels, answers: Fields, background: Background, first: Array, last: Array) -> Fields:
    """Each reading's chance of being an outlier, at the fitted location and noise, and their expected number."""
    error, residual = np.nan_to_num(answers["standard_error"], posinf=0), levels.values - answers["location"][:, None]
    if levels.is_uneven.any():
        # Within a wide code the posterior is flat and ends sharply, so each reading is judged from its nearer end.
        reach = (np.sqrt(3) * error * levels.is_uneven)[:, None]
        error, residual = error * ~levels.is_uneven, residual - np.clip(residual, -reach, reach)
    spread = np.hypot(np.nan_to_num(answers["sigma"]), error) + 1e-9
    # Only the readings within a few σ of an edge need the formula.
    beyond = (np.abs(residual) - 0.5) / spread[:, None]
    near = ((beyond > -3) & (beyond < 8)) | (levels.bounds is not None)
    good, scale = np.where(beyond < 0, 0.0, -np.inf), np.broadcast_to(spread[:, None], near.shape)
    good[near] = log_probability(residual[near], None if levels.bounds is None else levels.bounds[near], scale[near])
    log_odds = (background.log_background[:, None] + log_width(levels.bounds)) - good
    chance = 1 / (1 + np.exp(-np.clip(log_odds, -40, 40).astype(np.float32)))
    # Without a finite fit, all that can be said is which readings lie outside the core.
    vague = ~np.isfinite(answers["standard_error"]) | ((chance > 0.5) | (levels.weights == 0)).all(axis=1)
    chance[vague] = ~background.core(levels)[vague]
    n_likely, n_expected = ((levels.weights * each).sum(axis=1) for each in (chance > 0.5, chance))
    # The good range ends halfway to the nearest outlier, which leaves room for readings that were moved to the grid.
    ordinary, present = replace(levels, values=levels.stand_ins), levels.weights > 0
    low, high = ordinary.extremes(present & (chance <= 0.5))
    below = ordinary.extremes(present & (ordinary.values < low[:, None]))[1]
    above = ordinary.extremes(present & (ordinary.values > high[:, None]))[0]
    n_near = np.maximum(n_likely, np.floor(n_expected)) * ((chance > _CONVINCING) & present).any(axis=1)
    n_apart = np.maximum(levels.count - background.good.count, (levels.weights * ~background.core(levels)).sum(axis=1))
    return {
        "n_near": n_near,
        # Outliers that do not lie apart are the sign of too small a stated σ.
        "n_unexplained": n_near - 1.3 * n_apart,
        "good_low": np.maximum(0.5 * (low + below), first),
        "good_high": np.minimum(0.5 * (high + above), last),
    }


def held_out_outliers(levels: Levels, plain: Array) -> Array:
    """Which levels are outliers by the readings' own showing, whatever estimate they are to be compared with."""
    noise, steady = np.full(len(levels), np.nan), np.ones(len(levels), dtype=bool)
    outlier = np.zeros(levels.values.shape, dtype=bool)
    if (rows := np.flatnonzero(screening.may_have_outliers(levels, plain))).size:
        fields = Posterior(None, "auto").solve(part := levels.select(rows), noise[rows], plain[rows], steady[rows])
        outlier[rows, : part.values.shape[1]] = ~within(part, fields["good_low"], fields["good_high"])
    return outlier
