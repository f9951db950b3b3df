"""What the columns of one call have in common: the `ambient` floor, and with `pooling` their σ and their `glitches`.

See "Pooling" in docs/method.md.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdither._posterior.integration.common.noise import SharedNoise
from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.models.constant.ambient import FEWEST_COLUMNS, Ambient, find_ambient
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.glitches import glitch_chance
from skdither._posterior.models.constant.kernel import Constant
from skdither._posterior.models.constant.pooling import OWN_CONFIDENCE, OwnNoise, pool
from skdither._posterior.models.constant.robust import Policy, Share
from skdither._readings.core.readings import Instrument
from skdither._readings.settings.arguments import is_pooled
from skdither._readings.tables.quantities import Quantities
from skdither._types import Array

_READINGS_FOR_QUIET_SIGMA = 8_000
"""Quiet plain pulses borrow the frame's σ, and so many give it to a few percent."""


class Shared(NamedTuple):
    """What the columns have in common."""

    ambient: Ambient | None = None
    noise: SharedNoise | None = None
    glitch_chance: float = 0.0
    apart: Array | None = None
    """If σ is pooled, the columns that keep their own."""
    own_sigma: Array | None = None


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
        policy = replace(policy, glitch_chance=glitch_chance(frame, found.noise.mean))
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
    if found is None or not found.fits_most(own):
        return Shared(ambient, apart=np.ones(len(own.sigma), dtype=bool), own_sigma=own.sigma)
    ambient = ambient and replace(ambient, sigma=found.noise.mean)
    return Shared(ambient, found.noise, policy.glitch_chance, ~found.members, own.sigma)


def _own_noise(frame: Frame, policy: Policy, ambient: Ambient | None) -> OwnNoise:
    if ambient is not None:
        # The floor also lies under columns that show none of it by themselves.
        floor = ambient.about(np.zeros(1), np.median(frame.instrument.delta), ratio=np.full(1, np.nan))
        policy = replace(policy, glitch_chance=floor.background.item())
    kernel = Constant(Posterior(OWN_CONFIDENCE), policy, ambient, allows_for_correlation=True, allows_for_shape=False)
    quantities = frame.quantities
    fields = quantities.collect(quantities.apply(partial(kernel.run, frame.n_jobs), frame.instrument))
    return OwnNoise.of(fields, frame.instrument.delta)
