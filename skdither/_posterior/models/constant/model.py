"""A constant behind each column: the model of ``estimate`` and ``PosteriorMeanEstimator``.

This part sees the whole frame. It learns what is `shared` by the columns, and hands that to the `kernel`.
See "The posterior" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skdither._posterior.checks.submission import Apart
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.models.constant.gain import GainLearner
from skdither._posterior.models.constant.kernel import Constant
from skdither._posterior.models.constant.robust import Policy
from skdither._posterior.models.constant.shared import Shared, learn_shared
from skdither._readings.blocks.driver import store
from skdither._readings.core.readings import Instrument, Readings, Rows
from skdither._readings.settings.arguments import check_confidence, check_outliers
from skdither._readings.tables.quantities import Quantities
from skdither._types import Array, Fields
from skdither.theory._arguments import one_of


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
    shared: Shared | None = None,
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
        parts = quantities.apply(partial(kernel.run, n_jobs), instrument, advance)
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


@dataclass(frozen=True)
class _Split(Rows):
    instrument: Instrument
    apart: Array


def _fit_in_two(
    pooled: Constant, alone: Constant, n_jobs: int | None, readings: Readings, split: _Split, **options: Any
) -> Fields:
    fields: Fields = {}
    for kernel, chosen in ((pooled, ~split.apart), (alone, split.apart)):
        if chosen.any():
            part = kernel.run(n_jobs, readings.only(chosen), split.instrument.select(chosen), **options)
            store(fields, part, chosen, readings.n_columns)
    return fields
