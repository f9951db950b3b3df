"""A constant behind each column: the model of ``estimate`` and ``PosteriorMeanEstimator``.

This part sees the whole frame. It learns what the columns share, and hands that to the `kernel`.
See "The posterior" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdither._posterior.checks.flags import flag_the_empty
from skdither._posterior.checks.submission import Apart
from skdither._posterior.integration.common.noise import SharedNoise
from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.models.constant.ambient import FEWEST_COLUMNS, Ambient, find_ambient
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.gain import GainLearner
from skdither._posterior.models.constant.glitches import glitch_chance
from skdither._posterior.models.constant.kernel import Constant
from skdither._posterior.models.constant.pooling import OWN_CONFIDENCE, OwnNoise, pool
from skdither._posterior.models.constant.robust import Policy, Share
from skdither._readings.blocks.driver import run_kernel, store
from skdither._readings.blocks.loading import Layout
from skdither._readings.core.readings import Instrument, Readings, Rows
from skdither._readings.settings.arguments import check_confidence, check_outliers, is_pooled
from skdither._readings.tables.quantities import Quantities
from skdither._types import Array, Fields
from skdither.theory._arguments import one_of

_BLOCK_SIZE = 420_000
"""Readings in a block: enough columns in each class of table to hide the interpreter's time, in 22 MB a thread."""
_READINGS_FOR_QUIET_SIGMA = 8_000
"""Quiet plain pulses borrow the frame's σ, and so many give it to a few percent."""


def fit_constants(
    quantities: Quantities,
    instrument: Instrument,
    sigma: Any,
    outliers: Any,
    correlation: str,
    noise: str,
    confidence: float,
    n_jobs: int | None,
    advance: Callable[[int], object] | None = None,
    shared: "Shared | None" = None,
) -> Fields:
    """Check the options, learn what the columns share unless that is given, and fit each."""
    one_of("correlation", correlation, ("auto", "none"))
    one_of("noise", noise, ("auto", "gaussian", "uniform"))
    share = check_outliers(outliers)
    confidence = check_confidence(confidence)
    uniform = noise == "uniform"
    if uniform and instrument.edges is not None:
        raise ValueError(
            "noise='uniform' cannot be used with edges. It takes the plain mean, which a step of dither makes "
            "unbiased only if all codes are equally wide. Leave noise at 'auto', and give the dither if it is known."
        )
    allows_for_shape = noise == "auto" and sigma is None
    if np.isnan(instrument.dither_gain).any():
        instrument = GainLearner(confidence, allows_for_shape, n_jobs).learn(quantities, instrument, advance)
        # That was nearly all of the work.
        advance = None

    if uniform:
        shared = Shared()
    elif shared is None:
        shared = learn_shared(quantities, instrument, sigma, share, n_jobs, confidence)
    kernel = Constant(
        posterior=Posterior(confidence, shared.noise, uniform),
        policy=Policy(share, glitch_chance=shared.glitch_chance),
        ambient=shared.ambient,
        allows_for_correlation=correlation == "auto",
        allows_for_shape=allows_for_shape,
    )
    if shared.apart is None or not shared.apart.any():
        parts = quantities.apply(partial(_fit, kernel, n_jobs), instrument, advance)
    else:
        reason = Apart.NO_POOL if shared.noise is None else Apart.UNLIKE_THE_POOL
        alone = Constant(
            Posterior(confidence), kernel.policy, shared.ambient, correlation == "auto", noise == "auto", reason
        )
        parts = quantities.apply(partial(_fit_in_two, kernel, alone, n_jobs), _Split(instrument, shared.apart), advance)
    fields = quantities.collect(parts)
    gain = np.where(instrument.gain_unseen, np.nan, instrument.dither_gain)
    fields["dither_gain"] = np.broadcast_to(gain, quantities.size)
    return fields


class Shared(NamedTuple):
    """What the columns have in common."""

    ambient: Ambient | None = None
    noise: SharedNoise | None = None
    glitch_chance: float = 0.0
    apart: Array | None = None
    """If σ is pooled, the columns that keep their own."""
    own_sigma: Array | None = None


@dataclass(frozen=True)
class _Split(Rows):
    instrument: Instrument
    apart: Array


def learn_shared(
    quantities: Quantities,
    instrument: Instrument,
    sigma: Any,
    share: Share,
    n_jobs: int | None,
    confidence: float = USUAL_CONFIDENCE,
) -> Shared:
    pooled = is_pooled(sigma)
    may_share_background = share != 0 and quantities.size >= FEWEST_COLUMNS
    if not (pooled or may_share_background):
        return Shared()
    frame = Frame.of(quantities, instrument, n_jobs)
    ambient = find_ambient(frame, share, shares_sigma=sigma is not None) if may_share_background else None

    # Of a bright frame's σ the ambient has only a first guess.
    is_bright = ambient is None or ambient.is_bright(frame)
    if pooled and is_bright:
        return _pooled(frame, Policy(share), ambient, confidence)
    if pooled and ambient is not None:
        return Shared(ambient, ambient.noise(confidence))
    if ambient is not None and sigma is None and ambient.on_levels and is_bright:
        sample = frame.thinned(_READINGS_FOR_QUIET_SIGMA)
        found = pool(sample, ambient, OwnNoise.none(quantities.size), confidence)
        return Shared(ambient if found is None else replace(ambient, sigma=found.noise.mean))
    return Shared(ambient)


def _pooled(frame: Frame, policy: Policy, ambient: Ambient | None, confidence: float) -> Shared:
    own = _own_noise(frame, policy, ambient)
    found = pool(frame, ambient or policy, own, confidence)
    if found is not None and ambient is None and policy.share == "auto":
        sample = frame.thinned(_READINGS_FOR_QUIET_SIGMA, among=found.members)
        sigma = found.noise.mean

        def sigma_among(chance: float) -> float:
            of_sample = pool(sample, replace(policy, glitch_chance=chance), OwnNoise.none(len(own.sigma)), confidence)
            return sigma if of_sample is None else of_sample.noise.mean

        policy = replace(policy, glitch_chance=glitch_chance(frame, sigma, sigma_among))
        if policy.glitch_chance:
            own = _own_noise(frame, policy, ambient)
            found = pool(frame, policy, own, confidence)

    if found is None and ambient is not None:
        # No one pulse is clear enough, though they all are together.
        return Shared(ambient, ambient.noise(confidence))
    if found is None and not own.tells.any():
        raise ValueError(
            "sigma='pooled' needs a column with at least two readings that are not at a limit. Give sigma instead."
        )
    if found is None or np.sum(~found.members) >= max(np.sum(found.members & own.tells), 1):
        return Shared(ambient, None, policy.glitch_chance, np.ones(len(own.sigma), dtype=bool), own.sigma)
    ambient = ambient and replace(ambient, sigma=found.noise.mean)
    return Shared(ambient, found.noise, policy.glitch_chance, ~found.members, own.sigma)


def _own_noise(frame: Frame, policy: Policy, ambient: Ambient | None) -> OwnNoise:
    kernel = Constant(Posterior(OWN_CONFIDENCE), policy, ambient, allows_for_correlation=True, allows_for_shape=False)
    quantities = frame.quantities
    return OwnNoise.of(quantities.collect(quantities.apply(partial(_fit, kernel, frame.n_jobs), frame.instrument)))


def _fit_in_two(
    pooled: Constant, alone: Constant, n_jobs: int | None, readings: Readings, split: _Split, **options: Any
) -> Fields:
    fields: Fields = {}
    for kernel, chosen in ((pooled, ~split.apart), (alone, split.apart)):
        if chosen.any():
            part = _fit(kernel, n_jobs, readings.only(chosen), split.instrument.select(chosen), **options)
            store(fields, part, chosen, readings.n_columns)
    return fields


def _fit(kernel: Constant, n_jobs: int | None, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
    # Uneven codes, counts and recorded dither each add arrays of the block's size.
    is_lean = readings.weights is None and readings.dither is None and instrument.edges is None
    options |= {"layout": Layout.SORTED_AND_SERIES, "block_size": _BLOCK_SIZE if is_lean else _BLOCK_SIZE // 2}
    if kernel.posterior.uniform:
        # The mean needs no σ, and the checks of a stated one are for Gaussian noise.
        found = run_kernel(kernel, readings, replace(instrument, sigma=np.asarray(np.nan)), n_jobs=n_jobs, **options)
        for name in ("sigma", "sigma_low", "sigma_high"):
            found[name] = np.where(np.isnan(instrument.sigma), found[name], instrument.sigma)
    else:
        found = run_kernel(kernel, readings, instrument, n_jobs=n_jobs, **options)
    found["n_effective"][found["count"] == 0] = 0
    flag_the_empty(found["flags"], found["count"])
    return found
