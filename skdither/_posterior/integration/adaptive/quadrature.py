"""The posterior of the location by adaptive quadrature, which takes any column.

p(μ | y) ∝ ∫ L(μ, σ) p(σ) dσ under a flat prior on μ, with σ known, shared by all columns, or integrated out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from skdither._posterior.integration.adaptive.mixture import Mixture
from skdither._posterior.integration.adaptive.sample import Sample, plausible_ratios, samples
from skdither._posterior.integration.adaptive.slices import Rule
from skdither._posterior.integration.common.contamination import Background
from skdither._posterior.integration.common.noise import search
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._readings.ragged import group_max
from skdither._types import Array, Fields

PRECISE = Rule(n_nodes=13, tolerance=1e-6, depth=18.0, coarseness=0.25)
"""For a single σ: about seven digits."""
QUICK = Rule(n_nodes=8, tolerance=1.5e-2, depth=9.0, coarseness=2.2)
"""For many values of σ: within about two hundredths of the standard error."""


@dataclass(frozen=True)
class SharedNoise:
    """The posterior of one σ for all columns, at a few values in the readings' unit."""

    sigma: Array
    weights: Array
    is_prior: bool = False
    """Whether each column's own evidence has yet to be weighed in."""

    @classmethod
    def at(cls, sigma: float) -> "SharedNoise":
        return cls(np.array([sigma]), np.ones(1))

    @property
    def mean(self) -> float:
        return float(self.sigma @ self.weights)

    @property
    def relative_error(self) -> float:
        return float(np.sqrt((self.sigma - self.mean) ** 2 @ self.weights) / self.mean)

    @property
    def identified(self) -> bool:
        return self.relative_error < 0.25

    def is_as_known(self, count: Array) -> Array:
        """Whether it is known so well, beside what ``count`` readings show of it, that its mean serves for them."""
        return np.maximum(count, 40) * self.relative_error**2 < 0.1


def integrate(
    levels: Levels, background: Background | None, noise: Array, shared: SharedNoise | None, confidence: float | None
) -> Fields:
    """``noise`` is σ/Δ, NaN if unknown, or what turns the ``shared`` σ into it.

    Besides the answers, the fields say whether a column is ``stuck`` at a rail, or leaves σ ``unbounded``.
    """
    results: Fields = {}
    known = not np.isnan(noise).any() and (shared is None or shared.is_prior)
    rule = PRECISE if known else _rule_for_many_nodes(background is not None, confidence)
    for rows, sample in samples(levels, background, rule.coarseness):
        stuck, free = sample.stuck, ~sample.stuck
        if stuck.any():
            ratio = noise[rows[stuck]] * (1 if shared is None else shared.mean)
            store(results, _stuck(sample.select(stuck), ratio, confidence), rows[stuck], len(levels))
        if free.any():
            if known or shared is not None:
                fields = _given(sample.select(free), noise[rows[free]], shared, rule, confidence)
            else:
                fields = _integrated(sample.select(free), rule, confidence)
            store(results, fields, rows[free], len(levels))
        store(results, {"stuck": stuck}, rows, len(levels))
    return results


def _rule_for_many_nodes(outliers: bool, confidence: float | None) -> Rule:
    # Outliers put corners into the likelihood, and a wider interval reaches further into the tails.
    coarseness = 2 * PRECISE.coarseness if outliers else QUICK.coarseness
    rarity = max(0.05 / (1 - (confidence or 0.95)), 1.0)
    if rarity < 1.01 and not outliers:
        return QUICK
    return Rule(QUICK.n_nodes, QUICK.tolerance / rarity, QUICK.depth + np.log(rarity), coarseness)


def _given(sample: Sample, noise: Array, shared: SharedNoise | None, rule: Rule, confidence: float | None) -> Fields:
    """σ is known, or known up to the shared posterior, which unless it is a prior already includes these columns."""
    shared = shared or SharedNoise.at(1.0)
    mixture = at_ratios(sample, noise[:, None] * shared.sigma, rule)
    log_weight = np.tile(np.log(shared.weights), len(sample)) + (mixture.log_weight if shared.is_prior else 0)
    fields = _summarise(replace(mixture, log_weight=log_weight), confidence)
    return fields if shared.is_prior else fields | {"sigma": noise * shared.mean}


def _integrated(sample: Sample, rule: Rule, confidence: float | None) -> Fields:
    mixture: Mixture | None = None

    def log_weight_at(column: Array, ratio: Array, log_prior: Array) -> Array:
        nonlocal mixture
        log_found = -np.inf if mixture is None else group_max(mixture.log_weight, mixture.column, len(sample))
        new = Mixture.of(sample, column, ratio, rule, log_prior, log_found)
        mixture = new if mixture is None else mixture.joined(new)
        return new.log_weight

    def of_location() -> tuple[Array, tuple[Array, Array] | None]:
        assert mixture is not None
        # The variance, where it exists, has a longer tail in σ than the posterior itself.
        tail = mixture.weights * mixture.squared_error * ((sample.n_inside >= 4) / mixture.deviation**2)[mixture.column]
        return tail, None if confidence is None else (mixture.slice_mean, mixture.slice_variance)

    bounded = (sample.n_inside > 1) & sample.robust
    unbounded = search(log_weight_at, plausible_ratios(sample), bounded, rule.depth - 2, of_location).unbounded
    assert mixture is not None
    fields = _summarise(mixture, confidence, sample.n_inside)
    # Where σ may be any size, so may the error.
    opened = {"low": -np.inf, "high": np.inf, "standard_error": np.inf, "sigma": np.nan, "unbounded": True}
    return {name: np.where(unbounded, opened.get(name, sample.mean), each) for name, each in fields.items()}


def _summarise(mixture: Mixture, confidence: float | None, n_inside: Array | None = None) -> Fields:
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
    if confidence is not None:
        tail, every = 0.5 * (1 - confidence), np.ones(mixture.n_columns, dtype=bool)
        fields["low"], fields["high"] = mixture.quantiles(every, [tail, 1 - tail])
    return fields


def _stuck(sample: Sample, ratio: Array, confidence: float | None) -> Fields:
    """Every reading is at one rail, so the value has one bound at most."""
    miss = 1 - (confidence or 0.95)
    # Were the value further inside than this, all readings would reach the rail with chance `miss`.
    z = np.maximum(-ndtri(miss ** (1 / sample.count)), 0)
    margin = np.where(z > 0, np.nan_to_num(z * ratio, nan=np.inf), 0)
    at_top = np.isinf(sample.upper_edge)
    return {
        "location": sample.mean,
        "low": np.where(at_top, sample.lower_edge - margin, -np.inf),
        "high": np.where(at_top, np.inf, sample.upper_edge + margin),
        "standard_error": np.full(len(sample), np.inf),
        "sigma": ratio,
        "unbounded": np.isnan(ratio),
    }


def at_ratios(sample: Sample, ratio: Array, rule: Rule) -> Mixture:
    """Every column at each of its row of ratios, weighted by the evidence alone."""
    return Mixture.of(sample, np.repeat(np.arange(len(sample)), ratio.shape[1]), ratio.ravel(), rule)
