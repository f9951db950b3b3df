"""The posterior of the location by adaptive quadrature, which takes any column.

p(μ | y) ∝ ∫ L(μ, σ) p(σ) dσ, with σ known, shared by all columns, or integrated out. The prior on μ is flat, except
beyond the `rails` while σ is unknown. See "The integral" in docs/method.md.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skdither._outliers import Background
from skdither._posterior.integration.adaptive.mixture import Mixture
from skdither._posterior.integration.adaptive.panels import Rule
from skdither._posterior.integration.adaptive.sample import Sample, samples
from skdither._posterior.integration.common import ladder
from skdither._posterior.integration.common.noise import SharedNoise
from skdither._posterior.integration.common.quantiles import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    USUAL_CONFIDENCE,
    interval_ends,
)
from skdither._readings.blocks.driver import store
from skdither._readings.core.levels import Levels
from skdither._readings.core.ragged import group_max
from skdither._types import Array, Fields

_PRECISE = Rule(n_nodes=13, tolerance=1e-6, depth=18.0, coarseness=0.25)
"""For a single σ: about seven digits."""
_QUICK = Rule(n_nodes=8, tolerance=1.5e-2, depth=9.0, coarseness=2.2)
"""For many values of σ: within about two hundredths of the standard error."""
_QUICK_AMONG_OUTLIERS = replace(_QUICK, coarseness=0.5)
"""Outliers put corners into the likelihood, which condensing would round off."""
_SHALLOWER_IN_SIGMA = 2
"""In log-probability. The tails of σ matter less to the location than its own do."""


def integrate(
    levels: Levels,
    background: Background | None,
    noise_scale: Array,
    shared: SharedNoise | None,
    confidence: float | None,
) -> Fields:
    """The fields of an ``Answer``. The ratio is ``noise_scale``, times the ``shared`` σ if any; NaN if unknown."""
    is_known = not np.isnan(noise_scale).any()
    has_few_ratios = is_known and (shared is None or shared.is_prior)
    rule = _PRECISE if has_few_ratios else _rule_for_many_ratios(background is not None, confidence)

    results: Fields = {}
    for rows, sample in samples(levels, background, rule.coarseness):
        stuck = sample.stuck
        free = ~stuck
        if stuck.any():
            ratio = noise_scale[rows[stuck]] * (1 if shared is None else shared.mean)
            store(results, _stuck(sample.select(stuck), ratio, confidence), rows[stuck], len(levels))
        if free.any():
            if is_known or shared is not None:
                fields = _with_sigma_given(sample.select(free), noise_scale[rows[free]], shared, rule, confidence)
            else:
                fields = _with_sigma_unknown(sample.select(free), rule, confidence)
            store(results, fields, rows[free], len(levels))
        store(results, {"stuck": stuck}, rows, len(levels))
    return results


def at_ratios(sample: Sample, ratio: Array, rule: Rule) -> Mixture:
    """Every column at each of its row of ratios, weighted by the evidence alone."""
    column = np.repeat(np.arange(len(sample)), ratio.shape[1])
    return Mixture.of(sample, column, ratio.ravel(), rule)


def _rule_for_many_ratios(has_outliers: bool, confidence: float | None) -> Rule:
    rule = _QUICK_AMONG_OUTLIERS if has_outliers else _QUICK
    if confidence is None or confidence <= USUAL_CONFIDENCE:
        return rule
    # A wider interval reaches further into the tails.
    rarity = (1 - USUAL_CONFIDENCE) / (1 - confidence)
    return replace(rule, tolerance=rule.tolerance / rarity, depth=rule.depth + np.log(rarity))


def _with_sigma_given(
    sample: Sample, noise_scale: Array, shared: SharedNoise | None, rule: Rule, confidence: float | None
) -> Fields:
    """Exactly, or up to the ``shared`` posterior."""
    shared = shared or SharedNoise.at(1.0)
    # A σ that is known holds the value near a rail by itself.
    is_vague = not (shared.is_prior or shared.identified)
    if not is_vague:
        sample = replace(sample, rail_prior=None)
    mixture = at_ratios(sample, noise_scale[:, None] * shared.sigma, rule)
    log_shared = np.tile(np.log(shared.weights), len(sample))
    if shared.is_prior:
        return _summarise(replace(mixture, log_weight=log_shared + mixture.log_weight), confidence)
    # These columns' evidence is in the shared posterior already, and must not count twice.
    mixture = replace(mixture, log_weight=log_shared)
    fields = _summarise(mixture, confidence)
    _take_medians(fields, mixture, sample.has_rail & is_vague)
    return fields | {"sigma": noise_scale * shared.mean}


def _with_sigma_unknown(sample: Sample, rule: Rule, confidence: float | None) -> Fields:
    mixture: Mixture | None = None

    def log_weight_at(column: Array, ratio: Array, log_prior: Array) -> Array:
        nonlocal mixture
        log_found = -np.inf if mixture is None else group_max(mixture.log_weight, mixture.column, len(sample))
        new = Mixture.of(sample, column, ratio, rule, log_prior, log_found)
        mixture = new if mixture is None else mixture.joined(new)
        return new.log_weight

    def locations_so_far() -> ladder.Locations:
        assert mixture is not None
        # The variance, where it exists, has a longer tail in σ than the posterior itself.
        inverse_variance = np.where(sample.n_inside >= FEWEST_FOR_VARIANCE, 1 / mixture.deviation**2, 0)
        share_of_variance = mixture.weights * mixture.squared_error * inverse_variance[mixture.column]
        if confidence is None:
            return ladder.Locations(share_of_variance)
        return ladder.Locations(share_of_variance, mixture.slice_mean, mixture.slice_variance)

    bounded = (sample.n_inside > 1) & sample.robust
    depth = rule.depth - _SHALLOWER_IN_SIGMA
    rungs = ladder.search(log_weight_at, sample.guess_ratios(), bounded, depth, locations_so_far)
    assert mixture is not None
    fields = _summarise(mixture, confidence)
    _replace_missing_moments(fields, mixture, sample)

    # Where σ may be any size, so may the error.
    if_unbounded: dict[str, Any] = {
        "location": sample.mean,
        "standard_error": np.inf,
        "low": -np.inf,
        "high": np.inf,
        "sigma": np.nan,
        "unbounded": True,
    }
    fields = {name: np.where(rungs.unbounded, if_unbounded[name], each) for name, each in fields.items()}
    if confidence is not None:
        fields["sigma_low"], fields["sigma_high"] = rungs.interval(confidence)
    return fields


def _summarise(mixture: Mixture, confidence: float | None) -> Fields:
    fields = {
        "location": mixture.mean.copy(),
        "standard_error": mixture.deviation.copy(),
        "sigma": mixture.expected(mixture.ratio),
        "unbounded": np.zeros(mixture.n_columns, dtype=bool),
    }
    if confidence is not None:
        every_column = np.ones(mixture.n_columns, dtype=bool)
        fields["low"], fields["high"] = mixture.quantiles(every_column, interval_ends(confidence))
    return fields


def _replace_missing_moments(fields: Fields, mixture: Mixture, sample: Sample) -> None:
    """Where too few readings lie inside the rails for a moment to exist, put in what stands in for it."""
    no_variance = sample.n_inside < FEWEST_FOR_VARIANCE
    if no_variance.any():
        below, above = mixture.quantiles(no_variance, ONE_DEVIATION)
        fields["standard_error"][no_variance] = 0.5 * (above - below)

    no_mean = sample.n_inside < FEWEST_FOR_MEAN
    _take_medians(fields, mixture, no_mean | sample.has_rail)
    lower_moment = mixture.expected(mixture.ratio**LOWER_MOMENT)
    fields["sigma"][no_mean] = lower_moment[no_mean] ** (1 / LOWER_MOMENT)


def _take_medians(fields: Fields, mixture: Mixture, columns: Array) -> None:
    """Where the posterior has so long a tail, as beyond a rail, that it would drag a mean along."""
    if columns.any():
        fields["location"][columns] = mixture.quantiles(columns, np.array([0.5]))[0]


def _stuck(sample: Sample, ratio: Array, confidence: float | None) -> Fields:
    """Every reading is at one rail, so the value has one bound at most."""
    miss = 1 - (confidence or USUAL_CONFIDENCE)
    # Were the value so many σ inside the rail's threshold, all readings would pass it with the chance `miss`.
    n_sigmas = np.maximum(-ndtri(miss ** (1 / sample.count)), 0)
    margin = np.where(n_sigmas > 0, np.nan_to_num(n_sigmas * ratio, nan=np.inf), 0)
    at_top = np.isinf(sample.upper_edge)
    low = np.where(at_top, sample.lower_edge - margin, -np.inf)
    high = np.where(at_top, np.inf, sample.upper_edge + margin)
    _, as_read, _ = sample.levels.moments(sample.levels.railed)
    return {
        "location": np.clip(as_read, low, high),
        "low": low,
        "high": high,
        "standard_error": np.full(len(sample), np.inf),
        "sigma": ratio,
        "unbounded": np.isnan(ratio),
    }
