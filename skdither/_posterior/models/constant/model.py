"""A constant behind each column: the model of ``estimate`` and ``PosteriorMeanEstimator``.

This part sees the whole frame. It learns what the columns share, and hands that to the `kernel`.
See "The posterior" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdither._posterior.checks.flags import flag_the_empty
from skdither._posterior.checks.misfit import NOISIER_LEVEL
from skdither._posterior.integration.common.noise import SharedNoise
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.models.constant.ambient import FEWEST_COLUMNS, Ambient, find_ambient
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.gain import GainLearner
from skdither._posterior.models.constant.kernel import Constant
from skdither._posterior.models.constant.pooling import noisier_level, pool
from skdither._posterior.models.constant.robust import Share
from skdither._readings.blocks.driver import run_kernel
from skdither._readings.blocks.loading import Layout
from skdither._readings.core.readings import Instrument, Readings
from skdither._readings.settings.arguments import check_confidence, check_outliers, is_pooled
from skdither._readings.tables.quantities import Quantities
from skdither._types import Fields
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
        shared = learn_shared(quantities, instrument, sigma, share, n_jobs)
    kernel = Constant(
        posterior=Posterior(confidence, shared.noise, uniform),
        share=share,
        ambient=shared.ambient,
        allows_for_correlation=correlation == "auto",
        allows_for_shape=allows_for_shape,
        noisier_level=shared.noisier_level,
    )
    fields = quantities.collect(quantities.apply(partial(_fit, kernel, n_jobs), instrument, advance))
    gain = np.where(instrument.gain_unseen, np.nan, instrument.dither_gain)
    fields["dither_gain"] = np.broadcast_to(gain, quantities.size)
    return fields


class Shared(NamedTuple):
    """What the columns have in common."""

    ambient: Ambient | None = None
    noise: SharedNoise | None = None
    noisier_level: float = NOISIER_LEVEL


def learn_shared(
    quantities: Quantities, instrument: Instrument, sigma: Any, share: Share, n_jobs: int | None
) -> Shared:
    pooled = is_pooled(sigma)
    may_share_background = share != 0 and quantities.size >= FEWEST_COLUMNS
    if not (pooled or may_share_background):
        return Shared()
    frame = Frame.of(quantities, instrument, n_jobs)
    ambient = find_ambient(frame, share, shares_sigma=sigma is not None) if may_share_background else None
    if ambient is None and pooled:
        noise = pool(frame, share)
        return Shared(None, noise, noisier_level(frame, share, noise.mean))
    if ambient is None:
        return Shared()

    # Of a bright frame's σ the ambient has only a first guess.
    if pooled:
        noise = pool(frame, ambient) if ambient.is_bright(frame) else SharedNoise.at(ambient.sigma)
        return Shared(replace(ambient, sigma=noise.mean), noise)
    if sigma is None and ambient.on_levels and ambient.is_bright(frame):
        return Shared(replace(ambient, sigma=pool(frame.thinned(_READINGS_FOR_QUIET_SIGMA), ambient).mean))
    return Shared(ambient)


def _fit(kernel: Constant, n_jobs: int | None, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
    # Uneven codes, counts and recorded dither each add arrays of the block's size.
    is_lean = readings.weights is None and readings.dither is None and instrument.edges is None
    options |= {"layout": Layout.SORTED_AND_SERIES, "block_size": _BLOCK_SIZE if is_lean else _BLOCK_SIZE // 2}
    if kernel.posterior.uniform:
        # The mean needs no σ, and the checks of a stated one are for Gaussian noise.
        found = run_kernel(kernel, readings, replace(instrument, sigma=np.asarray(np.nan)), n_jobs=n_jobs, **options)
        found["sigma"] = np.where(np.isnan(instrument.sigma), found["sigma"], instrument.sigma)
    else:
        found = run_kernel(kernel, readings, instrument, n_jobs=n_jobs, **options)
    found["n_effective"][found["count"] == 0] = 0
    flag_the_empty(found["flags"], found["count"])
    return found
