"""The posterior of the location under a flat prior, with σ known, shared, or integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from skdither._posterior.histograms import Memo
from skdither._posterior.mixture import Mixture
from skdither._posterior.noise_search import Lattice, plausible_ratios
from skdither._posterior.sample import Sample, samples
from skdither._posterior.slices import Rule
from skdither._readings.driver import store
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels, merge_equal
from skdither._readings.readings import Block
from skdither._types import Array, Fields

PRECISE = Rule(n_nodes=13, tolerance=1e-6, depth=18.0, coarseness=0.25)
"""For a single noise level: about seven digits."""
QUICK = Rule(n_nodes=8, tolerance=1.5e-2, depth=9.0, coarseness=2.2)
"""For many noise levels: within about two hundredths of the standard error."""

_OTHERS = ("standard_error", "sigma", "extent", "stuck", "unbounded")


@dataclass(frozen=True)
class SharedNoise:
    """The posterior of one σ for all columns, at a few values in the readings' unit."""

    sigma: Array
    weights: Array

    @property
    def mean(self) -> float:
        return float(self.sigma @ self.weights)

    @property
    def identified(self) -> bool:
        return bool(np.sqrt((self.sigma - self.mean) ** 2 @ self.weights) < 0.25 * self.mean)


@dataclass(frozen=True)
class Posterior:
    """A kernel for sorted blocks. One instance serves one fit, as it remembers the histograms it has met."""

    confidence: float | None
    """None where only σ is wanted."""
    outliers: float = 0.0
    shared: SharedNoise | None = None
    _memo: Memo = field(default_factory=Memo)

    def sigma(self, block: Block) -> Fields:
        levels = merge_equal(block)
        return {"sigma": self.solve(block, snap(levels, measure_spacing(levels)))["sigma"]}

    def solve(self, block: Block, levels: Levels) -> Fields:
        """Each column's answers, and facts about the core of its readings.

        The facts are its mean ``level``, its ``extent``, whether it is ``stuck`` at a rail, and whether it
        leaves σ ``unbounded``.
        """
        table, origin = self._memo.solve(self._table, levels, block.ratio if self.shared is None else 1 / block.delta)
        table[:, : len(self._positions)] += origin[:, None]
        return dict(zip(self._positions + _OTHERS, table.T, strict=True))

    @property
    def _positions(self) -> tuple[str, ...]:
        return ("location", "level") if self.confidence is None else ("location", "level", "low", "high")

    def _table(self, levels: Levels, noise: Array) -> Array:
        """``noise`` is σ/Δ, NaN if unknown, or what turns the shared σ into it."""
        results: Fields = {}
        known = self.shared is None and not np.isnan(noise).any()
        rule = self._rule(known)
        for rows, sample in samples(levels, self.outliers, rule.coarseness):
            for chosen, fields in self._cases(sample, noise[rows], rule, known):
                store(results, fields, rows[chosen], len(levels))
            facts = {"level": sample.mean, "extent": sample.greatest - sample.least, "stuck": sample.stuck}
            store(results, facts, rows, len(levels))
        return np.column_stack([results[name] for name in self._positions + _OTHERS])

    def _cases(self, sample: Sample, noise: Array, rule: Rule, known: bool) -> Iterator[tuple[Array, Fields]]:
        stuck, free = sample.stuck, ~sample.stuck
        if stuck.any():
            scale = 1 if self.shared is None else self.shared.mean
            yield stuck, self._stuck(sample.select(stuck), noise[stuck] * scale)
        if free.any() and (known or self.shared is not None):
            yield free, self._given(sample.select(free), noise[free], rule)
        elif free.any():
            yield free, self._integrated(sample.select(free), rule)

    def _rule(self, known: bool) -> Rule:
        if known:
            return PRECISE
        # Strays put corners into the likelihood, and a wider interval reaches further into the tails.
        coarseness = 2 * PRECISE.coarseness if self.outliers else QUICK.coarseness
        rarity = max(0.05 / (1 - (self.confidence or 0.95)), 1.0)
        if rarity < 1.01 and not self.outliers:
            return QUICK
        return Rule(QUICK.n_nodes, QUICK.tolerance / rarity, QUICK.depth + np.log(rarity), coarseness)

    def _given(self, sample: Sample, noise: Array, rule: Rule) -> Fields:
        """σ is known, or known up to the shared posterior, which already includes these columns."""
        shared = SharedNoise(np.ones(1), np.ones(1)) if self.shared is None else self.shared
        mixture = at_ratios(sample, noise[:, None] * shared.sigma, rule)
        mixture = replace(mixture, log_weight=np.tile(np.log(shared.weights), len(sample)))
        return self.summarise(mixture) | {"sigma": noise * shared.mean}

    def _integrated(self, sample: Sample, rule: Rule) -> Fields:
        lattice = Lattice(*plausible_ratios(sample), walled=(sample.n_inside > 1) & sample.robust)
        column, ratio, log_prior = lattice.take()
        mixture = Mixture.of(sample, column, ratio, rule, log_prior)
        while True:
            # The variance, where it exists, has a longer tail in σ than the posterior itself.
            scale = (sample.n_inside >= 4) / mixture.deviation**2
            tail = mixture.weights * mixture.squared_error * scale[mixture.column]
            spread = None if self.confidence is None else (mixture.slice_mean, mixture.slice_variance)
            if not lattice.extend(mixture.log_weight, rule.depth - 2, tail, spread):
                return _open_up(self.summarise(mixture, sample.n_inside), lattice.unbounded, sample.mean)
            column, ratio, log_prior = lattice.take()
            mixture = mixture.joined(Mixture.of(sample, column, ratio, rule, log_prior, mixture.log_greatest))

    def summarise(self, mixture: Mixture, n_inside: Array | None = None) -> Fields:
        """The fields of each column.

        With σ integrated out, ``n_inside`` readings leave tails like Student's t. Where a moment then does
        not exist, quantiles stand in for it, and for σ a lower moment.
        """
        fields = {
            "location": mixture.mean.copy(),
            "standard_error": mixture.deviation.copy(),
            "sigma": mixture.expected(mixture.ratio),
            "unbounded": np.zeros(mixture.n_columns, dtype=bool),
        }
        if n_inside is not None and (no_variance := n_inside < 4).any():
            below, median, above = mixture.quantiles(no_variance, [ndtr(-1.0), 0.5, ndtr(1.0)])
            no_mean = n_inside < 3
            fields["standard_error"][no_variance] = 0.5 * (above - below)
            fields["location"][no_mean] = median[no_mean[no_variance]]
            fields["sigma"][no_mean] = mixture.expected(np.sqrt(np.sqrt(mixture.ratio)))[no_mean] ** 4
        if self.confidence is not None:
            tail, every = 0.5 * (1 - self.confidence), np.ones(mixture.n_columns, dtype=bool)
            fields["low"], fields["high"] = mixture.quantiles(every, [tail, 1 - tail])
        return fields

    def _stuck(self, sample: Sample, ratio: Array) -> Fields:
        """Every reading is at one rail, so the value has one bound at most."""
        miss = 1 - (self.confidence or 0.95)
        # Were the value further inside than this, all readings would reach the rail with chance `miss`.
        z = np.maximum(-ndtri(miss ** (1 / sample.count)), 0)
        margin = 0.5 + np.where(z > 0, np.nan_to_num(z * ratio, nan=np.inf), 0)
        at_top = np.isinf(sample.upper_edge)
        return {
            "location": sample.mean,
            "low": np.where(at_top, sample.least - margin, -np.inf),
            "high": np.where(at_top, np.inf, sample.greatest + margin),
            "standard_error": np.full(len(sample), np.inf),
            "sigma": ratio,
            "unbounded": np.isnan(ratio),
        }


def _open_up(fields: Fields, unbounded: Array, mean: Array) -> Fields:
    """Where σ may be any size, so may the error."""
    limits: dict[str, Array | float] = {
        "location": mean,
        "low": -np.inf,
        "high": np.inf,
        "standard_error": np.inf,
        "sigma": np.nan,
    }
    opened = {name: np.where(unbounded, limits[name], fields[name]) for name in fields.keys() & limits}
    return opened | {"unbounded": unbounded}


def at_ratios(sample: Sample, ratio: Array, rule: Rule) -> Mixture:
    """Every column at each of its row of ratios, weighted by the evidence alone."""
    return Mixture.of(sample, np.repeat(np.arange(len(sample)), ratio.shape[1]), ratio.ravel(), rule)
