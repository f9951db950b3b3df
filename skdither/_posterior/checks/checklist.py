"""The one list of checks. Each has a test, perhaps a widening, and a flag with its sentence.

They run in this order, which is also that of a result's flags. Of two checks that raise one flag, the later speaks.
See "The checks" in docs/method.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdither._posterior.checks import sentences as say
from skdither._posterior.checks import widening as widen
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.dither_mismatch import Fault
from skdither._posterior.checks.submission import Apart, Drift
from skdither._posterior.integration.common.answer import Answer
from skdither._readings.grid.grid import DITHER_SPAN
from skdither._types import Array

_PRINTING_MATTERS, _FLOAT_MATTERS = 0.3, 0.2
"""Of the standard error. A smaller error of printing adds under 5% to it, and a finer float64 under 1%."""

Test = Callable[[Diagnostics], Array]
Widening = Callable[[Diagnostics, Answer, Array], Answer]


class Check(NamedTuple):
    flag: str
    sentence: str
    test: Test
    widening: Widening | None = None
    always: bool = False
    """Whether the widening also has work to do where the signs are too weak for a flag."""
    if_doubled: bool = False
    """Whether the flag is raised all the same, where that work doubles the interval."""
    adds: bool = False
    """Whether its sentence follows that of an earlier check with its flag, and does not replace it."""


def _weighing(flag: str, sentence: str, test: Test, widening: Widening) -> Check:
    """A check that widens as far as the signs ask, however weak, but never to double without its flag."""
    return Check(flag, sentence, test, widening, always=True, if_doubled=True)


def _passes(fit: Diagnostics) -> Array:
    """The test of a check that fails only by how much it widens."""
    return fit.in_every_column(False)


def _mismatch(sentence: str, fault: Fault) -> Check:
    return Check("dither_mismatch", sentence, lambda fit: fit.dither_fault_is(fault), widen.to_dither_line)


def _apart(sentence: str, reason: Apart) -> Check:
    return Check("step_mismatch", sentence, lambda fit: fit.in_every_column(fit.stands_apart is reason), adds=True)


def _uneven_as_recorded(fit: Diagnostics) -> Array:
    """A record that is in doubt says nothing of how the real dither was spread."""
    return fit.uneven_dither & fit.dither_fault_is(Fault.NONE) & ~fit.gain_unseen


def _has_resets(fit: Diagnostics) -> Array:
    return fit.in_every_column(fit.n_resets > 0)


def _has_too_few_digits(fit: Diagnostics) -> Array:
    return fit.printing.explains_gaps & (fit.printing.error > _PRINTING_MATTERS * fit.error)


def _is_finer_than_float64(fit: Diagnostics) -> Array:
    return fit.origin.resolution > _FLOAT_MATTERS * fit.error


CHECKS = (
    Check("one_level", say.ONE_LEVEL, lambda fit: fit.one_level & (fit.good.count > 1)),
    Check("one_level", say.TOO_FEW_TO_TELL, lambda fit: fit.may_be_noisy),
    Check("one_level", say.ONE_LEVEL_BY_CHANCE, lambda fit: fit.may_be_noisy & fit.known),
    Check("one_level", say.CODE_NEVER_CHANGED, lambda fit: fit.unchanged > DITHER_SPAN, widen.to_code),
    Check("sigma_unidentified", say.SIGMA_UNIDENTIFIED, lambda fit: fit.unidentified, widen.to_level),
    Check("sigma_unidentified", say.TWO_LEVELS, lambda fit: fit.two_levels),
    Check("sigma_unidentified", say.SIGMA_OF_THE_FRAME, lambda fit: fit.borrows_sigma),
    Check("clipped", say.CLIPPED, lambda fit: fit.good.has_rail),
    Check("stuck_at_rail", say.STUCK, lambda fit: fit.answer.stuck),
    Check("outliers", say.OUTLIERS_KEPT, lambda fit: fit.outliers_kept),
    Check("outliers", say.SET_ASIDE, lambda fit: fit.sets_aside),
    Check("outliers", say.FAR_TARGETS, lambda fit: fit.sets_aside & (fit.screening == "residuals")),
    Check("outliers", say.TWO_POPULATIONS, lambda fit: fit.split & ~fit.drifts(Drift.MOVED), widen.to_populations),
    Check("outliers", say.SEPARATE_PEAKS, lambda fit: ~np.isnan(fit.outliers.peak_probability)),
    Check("drift", say.DRIFT_IGNORED, lambda fit: fit.drifts(Drift.IGNORED)),
    _weighing("drift", say.DRIFT_ALLOWED_FOR, lambda fit: fit.drifts(Drift.ALLOWED_FOR), widen.for_dependence),
    Check("drift", say.SORTED, lambda fit: fit.drifts(Drift.SORTED)),
    Check("drift", say.RUNS, lambda fit: fit.drifts(Drift.RUNS) & ~(fit.one_level | fit.answer.stuck)),
    Check("drift", say.ROUGH, lambda fit: fit.drifts(Drift.ROUGH) & ~(fit.one_level | fit.answer.stuck)),
    Check("drift", say.MOVED, lambda fit: fit.drifts(Drift.MOVED), widen.to_movement),
    Check("step_mismatch", say.WRONG_STEP, lambda fit: fit.misses_the_step),
    Check("step_mismatch", say.SIGMA_REFUTED, lambda fit: fit.refutes_sigma, widen.to_sigma_unknown),
    _apart(say.NOT_LIKE_THE_POOL, Apart.UNLIKE_THE_POOL),
    _apart(say.NO_POOL, Apart.NO_POOL),
    Check("uneven_dither", say.UNEVEN_DITHER, _uneven_as_recorded),
    Check("precision", say.FEW_DIGITS, _has_too_few_digits, widen.for_printing, always=True),
    Check("precision", say.FLOAT_PRECISION, _is_finer_than_float64, widen.for_float64),
    Check("no_readings", say.NO_READINGS, lambda fit: fit.every.count == 0),
    Check("pile_up", say.PILE_UP, lambda fit: np.logical_or(*fit.piles.found)),
    Check("no_step", say.NO_STEP, lambda fit: fit.in_every_column(fit.instrument.stepless)),
    Check("outliers", say.MAY_WRAP, lambda fit: ~np.isnan(fit.likely_period), adds=True),
    _weighing("shape_unidentified", say.SHAPE_UNIDENTIFIED, _passes, widen.to_any_shape),
    _weighing("sigma_unidentified", say.WIDE_ARC, _passes, widen.to_circle),
    Check("sigma_unidentified", say.NO_DIRECTION, lambda fit: fit.undirected),
    Check("on_change", say.ON_CHANGE, lambda fit: fit.in_every_column(fit.on_change), widen.for_bursts),
    Check("dither_mismatch", say.GAIN_UNSEEN, lambda fit: fit.gain_unseen),
    _mismatch(say.OTHER_GAIN, Fault.OTHER_GAIN),
    _mismatch(say.DITHER_REVERSED, Fault.REVERSED),
    _mismatch(say.DITHER_UNEXPLAINED, Fault.UNEXPLAINED),
    _mismatch(say.DITHER_LATE, Fault.FOLLOWS_NEXT),
    _mismatch(say.DITHER_EARLY, Fault.FOLLOWS_LAST),
    Check("counter_reset", say.RESETS_JOINED, lambda fit: _has_resets(fit) & fit.is_counter),
    Check("counter_reset", say.LOOKS_LIKE_A_COUNTER, lambda fit: _has_resets(fit) & (not fit.is_counter)),
)


def bit_of(sentence: str) -> int:
    """A column's findings have a bit for each check that it failed."""
    return 1 << [check.sentence for check in CHECKS].index(sentence)
