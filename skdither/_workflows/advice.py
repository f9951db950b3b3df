"""``advise``: whether and how to dither, and what to expect of it.

The choice is the paper's flowchart. Its formulas for the error hold only in the limits, so that of the α-trimmed mean
is worked out here. For the weights w of the sorted readings, and their standard deviations s, which are integrated,

    NMSE = Σᵢ Σⱼ wᵢwⱼ·sᵢsⱼ·ρᵢⱼ,        ρᵢⱼ = √(i·(K + 1 − j) / (j·(K + 1 − i)))  for i ≤ j.

Those are the correlations of K uniform order statistics, which overstate the RMS error by a few percent at most.
"""

import textwrap
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import betaincinv, gammaincinv, ndtr

from skdither import theory
from skdither._estimators import ESTIMATORS
from skdither._kernels import maximise_by_newton
from skdither._readings import Instrument, Layout, Readings, check_count, check_number, load
from skdither._stored import Stored
from skdither._types import Array
from skdither.theory import at_least, lower_tail, one_of, positive

_MOST_READINGS = 10**12
_NOISE = {
    1: "the noise is negligible beside the step",
    2: "the noise and the step both matter",
    3: "the noise already dithers the quantizer",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Advice(Stored):
    """What :func:`advise` returns. It prints as sentences.

    Errors are in the readings' unit, and are averaged over where in a step the true value lies.
    """

    regime: int
    """1, 2 or 3, for the noise that the instrument has."""
    dither: str | None
    """``"uniform"`` (subtractive), ``"gaussian"`` or None, as :class:`DitheredQuantizer` takes it."""
    dither_sigma: float | None
    """Standard deviation of the noise to add, if ``dither`` is ``"gaussian"``."""
    estimator: Any
    """The estimator to use, with its ``delta`` and ``sigma`` set."""
    n_readings: int
    """As given, or the fewest that reach ``target_rmse``."""
    rmse: float
    """The RMS error to expect from following the advice."""
    rmse_without_dither: float
    """The RMS error of the mean of as many plain readings."""
    bits_gained: float
    """log₂ of ``rmse_without_dither`` over ``rmse``."""
    _sentences: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(sentence, 100, break_on_hyphens=False) for sentence in self._sentences)


@dataclass(frozen=True)
class _Plan:
    """The flowchart's choice for a count, in steps."""

    regime: int
    dither: str | None
    method: str
    total_ratio: float
    nmse: float


def advise(
    *,
    delta: float,
    sigma: float,
    n_readings: int | None = None,
    target_rmse: float | None = None,
    can_subtract: bool = True,
) -> Advice:
    """Say whether to dither, which estimator to use, and what error to expect.

    Parameters
    ----------
    delta : float
        The quantizer's step.
    sigma : float
        Standard deviation of the Gaussian noise before the quantizer, in the same unit.
    n_readings : int, optional
        How many readings each estimate will have. Give this or ``target_rmse``.
    target_rmse : float, optional
        The RMS error wanted, for which the number of readings is found.
    can_subtract : bool, default=True
        Whether the dither's value at each reading is known. If not, the advice is to add Gaussian noise until
        σ/Δ reaches :func:`skdither.theory.xi2`.

    Examples
    --------
    >>> advice = advise(delta=50, sigma=2.16, n_readings=125)
    >>> advice.regime, advice.dither, type(advice.estimator).__name__, round(advice.bits_gained)
    (2, 'uniform', 'AlphaTrimmedEstimator', 4)
    """
    delta = float(positive("delta", check_number("delta", delta)))
    sigma = float(at_least("sigma", check_number("sigma", sigma), 0))
    one_of("can_subtract", can_subtract, (True, False))
    if (n_readings is None) == (target_rmse is None):
        raise ValueError("Give either n_readings, to learn the error, or target_rmse, to learn the readings needed.")
    ratio = sigma / delta
    sentences = []
    if target_rmse is None:
        n = check_count("n_readings", n_readings)
    else:
        target = float(positive("target_rmse", check_number("target_rmse", target_rmse)))
        n = _readings_needed(ratio, (target / delta) ** 2, can_subtract)
        sentences.append(f"An RMS error of {target:g} needs {n:,} reading{'s' * (n > 1)}.")

    plan = _plan(ratio, n, can_subtract)
    rmse, plain_rmse = delta * np.sqrt([plan.nmse, theory.nmse_quantized_mean(ratio, n)])
    bits = float(np.log2(plain_rmse / rmse))
    single_rmse = delta * np.sqrt(theory.nmse_mean(ratio, 1))
    averaging = float(np.log2(single_rmse / rmse))
    gaussian = plan.dither == "gaussian"
    added = float(delta * np.sqrt(plan.total_ratio**2 - ratio**2)) if gaussian else None
    estimator = ESTIMATORS[plan.method](delta=delta, sigma=delta * plan.total_ratio if gaussian else sigma)
    action = {
        None: "Do not dither",
        "uniform": f"Add uniform dither one step ({delta:g}) wide, subtract it from each reading",
        "gaussian": f"Dither with Gaussian noise of standard deviation {added or 0:.3g}",
    }[plan.dither]
    sentences += [
        f"At sigma/delta = {ratio:.3g} and {n:,} reading{'s' * (n > 1)}, this is regime {plan.regime}: "
        f"{_NOISE[plan.regime] if n > 1 else 'one reading leaves nothing to average'}.",
        f"{action}, and use {type(estimator).__name__}, or skdither.estimate for an interval too.",
        f"Expect an RMS error of {rmse:.3g}"
        + (f", against {plain_rmse:.3g} for the mean without dither: {bits:.1f} bits gained." if plan.dither else "."),
        f"Averaging gains {averaging:z.1f} bits over a single reading, whose RMS error is {single_rmse:.3g}.",
        *_alternatives(delta, ratio, n, plan, can_subtract),
    ]
    return Advice(
        regime=plan.regime,
        dither=plan.dither,
        dither_sigma=added,
        estimator=estimator,
        n_readings=n,
        rmse=float(rmse),
        rmse_without_dither=float(plain_rmse),
        bits_gained=bits,
        _sentences=tuple(sentences),
    )


def _plan(ratio: float, n: int, can_subtract: bool) -> _Plan:
    regime = int(theory.regime(ratio, n))
    if regime == 3:
        return _Plan(regime, None, "q", ratio, theory.nmse_quantized_mean(ratio, n))
    if not can_subtract:
        # At ξ2 maximum likelihood is within a few percent of the mean, which has a formula.
        total = float(theory.xi2(n))
        return _Plan(regime, "gaussian", "qml", total, theory.nmse_quantized_mean(total, n))
    method, alpha = ("midrange", 0.0) if regime == 1 else ("alpha", 2 / theory.gg_shape(ratio))
    return _Plan(regime, "uniform", method, ratio, _nmse_outer_mean(ratio, n, alpha))


def _readings_needed(ratio: float, target_nmse: float, can_subtract: bool) -> int:
    too_few, enough = 0, 1
    while _plan(ratio, enough, can_subtract).nmse > target_nmse:
        if enough > _MOST_READINGS:
            raise ValueError(f"target_rmse would need over {_MOST_READINGS:.0e} readings. Check its unit, or raise it.")
        too_few, enough = enough, 4 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (
            (middle, enough) if _plan(ratio, middle, can_subtract).nmse > target_nmse else (too_few, middle)
        )
    return enough


def _alternatives(delta: float, ratio: float, n: int, plan: _Plan, can_subtract: bool) -> list[str]:
    """What else is worth knowing: doing well without dither, and doing better than independent dither."""
    if plan.dither is None:
        return []
    sentences = []
    plain_ml = _nmse_quantized_ml(ratio, min(n, _MOST_READINGS))
    if plain_ml < min(2 * plan.nmse, 0.8 * theory.nmse_quantized_mean(ratio, n)):
        sentences.append(
            f"If sigma is known, QuantizedMLEstimator reaches {delta * np.sqrt(plain_ml):.3g} with no dither at all."
        )
    if not can_subtract:
        return sentences
    if n >= 3 and ratio < 0.07 and n * ratio < 2:
        sentences.append('Spreading the dither evenly over the step (dither="stratified") lowers the error further.')
    # The loop needs some readings to find the value before it approaches its limit.
    searching = np.log2(1 + 0.3 / max(ratio, 1e-9))
    closed_loop = np.pi * ratio**2 / (2 * max(n - searching, 1)) + 4.0 ** -min(n, 99) / 3
    if closed_loop < plan.nmse / 1.7:
        sentences.append("If you can set the dither before each reading, AdaptiveDither does better still.")
    return sentences


# The error to expect at any count.

_N_RANK_GROUPS = 60
_N_TRIALS = 4_000


@lru_cache(maxsize=4)
def _quantile_table(ratio: float) -> tuple[Array, Array]:
    """Probabilities up to ½, and the errors that have them; dense about the edge of the step."""
    errors = np.union1d(np.linspace(-0.5, 0, 500), np.minimum(ratio * np.linspace(-9, 9, 2000) - 0.5, 0))
    return lower_tail(errors, max(ratio, 1e-100)), errors


def _uniform_order_statistic(rank: Array, n: int, probability: Array) -> Array:
    """Its quantiles. SciPy 1.12 inverts the beta distribution badly for huge ``n``, where its gamma limit holds."""
    if n <= 10**5:
        return betaincinv(rank, n + 1 - rank, probability)
    mean = rank / (n + 1)
    return mean + np.sqrt(1 - mean) * (gammaincinv(rank, probability) / (n + 1) - mean)


def _nmse_outer_mean(ratio: float, n: int, alpha: float) -> float:
    """NMSE of the α-trimmed mean of dithered readings; α = 0 is the midrange."""
    kept = min(max(n * alpha / 2, 1.0), n / 2)
    edges = np.union1d(np.round(np.geomspace(1, np.ceil(kept) + 1, _N_RANK_GROUPS)) - 1, [0, np.floor(kept)])
    weights = np.diff(np.minimum(edges, kept)) / (2 * kept)
    rank = (edges[1:] + edges[:-1] + 1) / 2

    nodes, node_weights = hermite_e.hermegauss(11)
    node_weights /= node_weights.sum()
    level = _uniform_order_statistic(rank[:, None], n, ndtr(nodes))
    error = np.copysign(np.interp(np.minimum(level, 1 - level), *_quantile_table(ratio)), level - 0.5)
    spread = weights * np.sqrt((error - (error @ node_weights)[:, None]) ** 2 @ node_weights)

    root_odds = np.sqrt(rank / (n + 1 - rank))
    same_side = np.minimum.outer(root_odds, root_odds) / np.maximum.outer(root_odds, root_odds)
    return float(2 * spread @ (same_side + np.outer(root_odds, root_odds)) @ spread)


def _nmse_quantized_ml(ratio: float, n: int) -> float:
    """NMSE of maximum likelihood on plain readings for σ/Δ < 1, from a seeded simulation of their histograms."""
    truth = (np.arange(_N_TRIALS) + 0.5) / _N_TRIALS - 0.5
    codes = np.arange(-7.0, 8.0)
    chances = np.diff(ndtr((codes[1:] - 0.5 - truth[:, None]) / max(ratio, 1e-100)), prepend=0, append=1)
    counts = np.random.default_rng(0).multinomial(n, chances)
    histograms = Readings(np.broadcast_to(codes, counts.shape), weights=counts)
    block, _ = load(histograms, Instrument.of(1.0, ratio), slice(0, _N_TRIALS), Layout.SORTED)
    return float(np.mean((block.origin.position(maximise_by_newton(block, 200)["location"]) - truth) ** 2))
