"""A constant behind each column: the model of ``estimate`` and ``PosteriorMeanEstimator``.

A reading is y = q(μ + noise + d) − d, for the rounding q and a dither d that may be zero. With c for any outliers,

    p(μ | y) ∝ ∫ Π (P(yᵢ | μ, σ) + c) p(σ) dσ.

`fit_constants` first learns what takes the whole frame: each column's dither `gain`, the `ambient` background, and by
`pooling` one σ and its `glitches`. Then, a block at a time, `robust` screens and integrates. The answer is moved for
noise that is skewed, and goes through the checks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from skdither._checks import (
    Apart,
    Fit,
    Scores,
    allowing_for_dependence,
    allowing_for_skew,
    estimate_fields,
    flag_the_empty,
    has_uneven_dither,
)
from skdither._integration import USUAL_CONFIDENCE, Answer, Memo, Posterior, SharedNoise, may_recur
from skdither._models import robust
from skdither._models.ambient import FEWEST_COLUMNS, Ambient, find_ambient
from skdither._models.frame import Frame
from skdither._models.gain import GainLearner, allowing_for_gain
from skdither._models.glitches import glitch_chance
from skdither._models.pooling import OWN_CONFIDENCE, OwnNoise, pool
from skdither._models.robust import Policy, Share
from skdither._outliers import Outliers, is_a_movement
from skdither._readings import (
    Block,
    Instrument,
    Layout,
    Levels,
    Quantities,
    Readings,
    Rows,
    Series,
    Spacing,
    check_confidence,
    check_outliers,
    code_levels,
    impute,
    is_pooled,
    measure_spacing,
    merge_equal,
    run_kernel,
    snap,
)
from skdither._types import Array, Fields
from skdither.theory import one_of

# One block.

_BLOCK_SIZE = 630_000
"""Readings in a block: enough columns in each class of table to hide the interpreter's time, in 50 MB a thread."""
_PILE, _PILE_OVER_FLOOR = 1.5, 3
"""Readings at the rails: more than one stray, and so many times what the floor puts in two codes."""
_FEWEST_IN_A_STATE = 3
"""Near outliers. Two may follow one another by chance."""


@dataclass(frozen=True)
class _Columns(Rows):
    """What the screening and the integral need of a block."""

    levels: Levels
    noise_scale: Array
    level_gap: Array
    series: Series
    imputed: Array
    """For the series, as the levels have them."""


@dataclass(frozen=True)
class _Constant:
    """A kernel for blocks with their series. One instance serves one fit, as it remembers the histograms it met."""

    posterior: Posterior
    policy: Policy
    ambient: Ambient | None
    allows_for_correlation: bool
    allows_for_shape: bool
    stands_apart: Apart = Apart.NOT_ASKED
    _memo: Memo = field(default_factory=Memo)
    _shape_memo: Memo = field(default_factory=Memo)

    def run(self, n_jobs: int | None, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
        # Uneven codes and counts each add arrays of the block's size.
        is_lean = readings.weights is None and instrument.edges is None
        options |= {"layout": Layout.SORTED_AND_SERIES, "block_size": _BLOCK_SIZE if is_lean else _BLOCK_SIZE // 2}
        if self.posterior.uniform:
            # The mean needs no σ, and the checks of a stated one are for Gaussian noise.
            found = run_kernel(self, readings, replace(instrument, sigma=np.asarray(np.nan)), n_jobs=n_jobs, **options)
            for name in ("sigma", "sigma_low", "sigma_high"):
                found[name] = np.where(np.isnan(instrument.sigma), found[name], instrument.sigma)
        else:
            found = run_kernel(self, readings, instrument, n_jobs=n_jobs, **options)
        if not found["count"].all():
            found["n_effective"][found["count"] == 0] = 0
            flag_the_empty(found["flags"], found["count"])
        return found

    def __call__(self, block: Block) -> Fields:
        as_read = merge_equal(block)
        spacing = measure_spacing(as_read)
        columns = self._columns(block, as_read, spacing)
        every = columns.levels
        policy = self.policy if block.weights is None else replace(self.policy, histogram=True)
        answer, outliers = self._solve(block, columns, policy)

        good = every
        if outliers.are_any:
            # Without its outliers, a column may prove to be on a grid.
            ranges = np.array([outliers.good_low, outliers.good_high])
            as_read = every.inside(ranges) if as_read is every else as_read.where(every.within(*ranges))
            spacing = measure_spacing(as_read)
            good = snap(as_read, spacing)
        keeps_all = block.complete and good is every
        kept = np.ones(columns.imputed.shape, bool) if keeps_all else outliers.spares(columns.imputed)

        series = columns.series
        assert self.posterior.confidence is not None
        fit = Fit(
            answer=answer,
            confidence=self.posterior.confidence,
            origin=block.origin,
            instrument=block.instrument,
            pool=self.posterior.shared,
            stands_apart=self.stands_apart,
            may_wrap=True,
            uniform=self.posterior.uniform,
            shapes=self._shape_memo if self.allows_for_shape else None,
            without_sigma=partial(self._without_sigma, columns, policy),
            doubts_sigma=outliers.too_wide > 0,
            every=every,
            as_read=as_read,
            spacing=spacing,
            good=good,
            codes=None if series.dither is None else code_levels(series, kept),
            series=series,
            kept=kept,
            value=answer.location[:, None],
            dither_is_recorded=series.dither is not None,
            uneven_dither=None if series.dither is None else has_uneven_dither(series, answer.sigma),
            outliers=outliers,
            screening="auto" if policy.share == "auto" else "stated",
        )
        scores = Scores(fit)
        if self.allows_for_shape:
            fit = allowing_for_skew(fit, scores)
        fit = allowing_for_gain(fit)
        fit = allowing_for_dependence(fit, scores, self.posterior, columns.noise_scale, self.allows_for_correlation)
        return estimate_fields(fit)

    def _columns(self, block: Block, as_read: Levels, spacing: Spacing) -> _Columns:
        series = block.series
        assert series is not None
        levels = snap(as_read, spacing)
        # Uniform dither moves a reading by one more step, so a level twice as far is still a neighbour.
        gap_of_levels = 2.0 if self.posterior.uniform else 1.0
        return _Columns(
            levels=levels,
            noise_scale=block.ratio if self.posterior.shared is None else 1 / block.origin.delta,
            level_gap=np.where(spacing.repeats, gap_of_levels, 0.0),
            series=series,
            imputed=series.steps if series.bounds is None else impute(series.steps, series.bounds, levels.pivot),
        )

    def _without_sigma(self, columns: _Columns, policy: Policy, rows: Array) -> Answer:
        unknown = np.full(len(rows), np.nan)
        unshared = replace(self.posterior, shared=None)
        levels = columns.levels.select(rows)
        answer, _ = robust.solve(unshared, levels, policy, unknown, columns.level_gap[rows])
        return answer

    def _solve(self, block: Block, columns: _Columns, policy: Policy) -> tuple[Answer, Outliers]:
        """Near outliers that follow one another are a state of the value, and are kept after all."""
        answer, outliers = self._solve_in_frame(block, columns, policy)
        if policy.share != "auto" or policy.histogram or not outliers.are_any:
            return answer, outliers
        # Among a few photons, strays follow one another by chance.
        is_faint = (columns.levels.count - outliers.count <= robust.FAINT) & (self.ambient is not None)
        suspects = np.flatnonzero((outliers.n_near >= _FEWEST_IN_A_STATE) & ~is_faint)
        if not len(suspects):
            return answer, outliers

        kept = outliers.select(suspects).spares(columns.imputed[suspects])
        moving = suspects[is_a_movement(columns.series.steps[suspects], kept, answer.location[suspects])]
        if not len(moving):
            return answer, outliers
        with_state, far_only = self._solve_each_histogram_once(columns.select(moving), replace(policy, near=False))
        return answer.with_rows(moving, with_state), outliers.with_rows(moving, far_only)

    def _solve_in_frame(self, block: Block, columns: _Columns, policy: Policy) -> tuple[Answer, Outliers]:
        if self.ambient is None:
            return self._solve_each_histogram_once(columns, policy)
        levels = columns.levels
        prior = self.ambient.prior(block.origin, block.ratio, middle=0.5 * (levels.least + levels.greatest))
        # Readings that pile up at a rail are bounds, and no pulse.
        of_floor = 2 * prior.share * levels.count / np.maximum(prior.span, 1)
        n_at_rails = (levels.weights * levels.railed).sum(axis=1)
        piled = n_at_rails >= np.minimum(levels.count, _PILE + _PILE_OVER_FLOOR * of_floor)
        is_on_floor = ~piled & prior.is_resolved

        answer = Answer.blank(len(levels))
        outliers = Outliers.none(len(levels))
        if is_on_floor.any():
            rows = np.flatnonzero(is_on_floor)
            part = columns.select(rows)
            settings = policy, part.noise_scale, part.level_gap, prior.select(rows)
            for places, its_answer, its_outliers in robust.solve_on_floor(self.posterior, part.levels, *settings):
                answer = answer.with_rows(rows[places], its_answer)
                outliers = outliers.with_rows(rows[places], its_outliers)
        if not is_on_floor.all():
            its_answer, its_outliers = self._solve_each_histogram_once(columns.select(~is_on_floor), policy)
            answer = answer.with_rows(~is_on_floor, its_answer)
            outliers = outliers.with_rows(~is_on_floor, its_outliers)
        return answer, outliers

    def _solve_each_histogram_once(self, columns: _Columns, policy: Policy) -> tuple[Answer, Outliers]:
        if not may_recur(columns.levels).any():
            return robust.solve(self.posterior, columns.levels, policy, columns.noise_scale, columns.level_gap)

        def solver(levels: Levels, settings: Array) -> Array:
            noise_scale, level_gap, _ = settings.T
            return _packed(*robust.solve(self.posterior, levels, policy, noise_scale, level_gap))

        # All that can change an answer must be among the settings by which it is remembered.
        settings = np.column_stack(
            [columns.noise_scale, columns.level_gap, np.full(len(columns.level_gap), policy.near)]
        )
        return _unpacked(*self._memo.solve(solver, columns.levels, settings))


def _packed(answer: Answer, outliers: Outliers) -> Array:
    """A row of numbers for each column."""
    return np.column_stack([*vars(answer).values(), *vars(outliers).values()])


def _unpacked(packed: Array, origin: Array) -> tuple[Answer, Outliers]:
    """The other way, with the positions moved back from zero to each column's ``origin``."""
    of_answer, of_outliers = np.split(np.ascontiguousarray(packed.T), [len(fields(Answer))])
    answer = Answer(*of_answer)
    outliers = Outliers(*of_outliers)
    for record in (answer, outliers):
        for name in record.POSITIONS:
            getattr(record, name)[:] += origin
    return replace(answer, stuck=answer.stuck > 0, unbounded=answer.unbounded > 0), outliers


# What the columns have in common.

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
    kernel = _Constant(Posterior(OWN_CONFIDENCE), policy, ambient, allows_for_correlation=True, allows_for_shape=False)
    quantities = frame.quantities
    fields = quantities.collect(quantities.apply(partial(kernel.run, frame.n_jobs), frame.instrument))
    return OwnNoise.of(fields, frame.instrument.delta)


# The whole frame.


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
    kernel = _Constant(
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
        alone = _Constant(
            Posterior(confidence), kernel.policy, shared.ambient, correlation == "auto", noise == "auto", reason
        )
        parts = chain(
            quantities.apply(partial(kernel.run, n_jobs), instrument, advance, among=~shared.apart),
            quantities.apply(partial(alone.run, n_jobs), instrument, advance, among=shared.apart),
        )
    fields = quantities.collect(parts)
    gain = np.where(instrument.gain_unseen, np.nan, instrument.dither_gain)
    fields["dither_gain"] = np.broadcast_to(gain, quantities.size)
    return fields
