"""The location that maximises the exact likelihood, for dithered and plain readings alike.

With r = σ/Δ, a reading at the distance d from μ pulls it that way with the score

    s = (φ(a) − φ(b)) / (Φ(b) − Φ(a)),    a = (d − ½)/r,    b = (d + ½)/r.

With little noise every score is tiny, and the likelihood is flat to the last digit of a float. So Newton's method
solves log(Σ s above μ / Σ s below μ) = 0, which stays steep. The paper's EM iteration moves μ by r times the mean of
the signed scores.

References
----------
Rapp, Dawson and Goyal (2019), "Estimation from quantized Gaussian measurements: when and how to use dither".
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import erfcx

from skdither._kernels.numerics import Equation, balance, find_roots
from skdither._kernels.order import alpha_trimmed, block_mean
from skdither._readings import Block, merge_equal
from skdither._types import Array, Fields
from skdither.theory import GAUSSIAN_RATIO, LOG_SQRT_TAU

_LEAST_RATIO = 1e-12
_EM_TOLERANCE = 1e-7
"""In steps, from the maximiser."""
_SCORE_REACH = 13.0
"""In σ from the outermost reading, beyond which a reading's score is lost in rounding."""
_TABLE_REACH = 24.0
"""In σ to either side of a step's edge. Further inside, the score nears underflow."""
_TABLE_DENSITY = 64
_TABLE_WORTH = 20_000
"""Readings in a block from which the table is cheaper than the formula."""


def _score(distance: Array, ratio: Array | float, shift: Array | float = 0.0) -> tuple[Array, Array]:
    """The size of a reading's score, σ·|d log P/dμ|, and how fast that grows per σ of distance.

    Both are multiplied by exp(shift²/2), which saves them from underflow deep inside the step.
    """
    near, far = (distance - 0.5) / ratio, (distance + 0.5) / ratio
    log_share = -distance / ratio**2
    share = np.exp(np.maximum(log_share, -700))
    inside = np.minimum(near, 0)
    # The probability of the reading over the Gaussian density at the near edge, but for exp(inside²/2).
    mills = np.sqrt(np.pi / 2) * (erfcx(np.abs(near) / np.sqrt(2)))
    far_mills = np.sqrt(np.pi / 2) * erfcx(far / np.sqrt(2)) * share
    height = np.exp(np.maximum(-0.5 * inside**2, -700))
    mass = np.where(near < 0, np.exp(LOG_SQRT_TAU) - height * (mills + far_mills), mills - far_mills)
    scaled = np.exp(np.maximum(0.5 * (shift - inside) * (shift + inside), -700)) / mass
    score = -np.expm1(log_share) * scaled
    stiffness = score * (-np.expm1(log_share) * height / mass) - (near - far * share) * scaled
    # Far outside, that difference has no digits left, and its limit is one.
    return score, np.where(near > 1e4, 1.0, stiffness)


@lru_cache(maxsize=8)
def _score_table(ratio: float) -> tuple[float, Array]:
    """The distance at which the table starts, and the coefficients of its cubic pieces."""
    start = max(0.5 - _TABLE_REACH * ratio, 0.0)
    n_pieces = int(2 * _TABLE_REACH * _TABLE_DENSITY)
    value, slope = _score(start + ratio * np.arange(n_pieces + 1) / _TABLE_DENSITY, ratio)
    slope, rise = slope / _TABLE_DENSITY, np.diff(value)
    return start, np.array(
        [value[:-1], slope[:-1], 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise]
    )


def _tabulated_score(distance: Array, ratio: float) -> tuple[Array, Array]:
    """:func:`_score` by interpolation, about ten times as fast. Overwrites ``distance``."""
    start, (constant, linear, quadratic, cubic) = _score_table(ratio)
    distance -= start
    distance *= _TABLE_DENSITY / ratio
    np.maximum(distance, 0, out=distance)
    piece = distance.astype(np.intp)
    distance -= piece
    top = cubic.take(piece, mode="clip")
    top *= distance
    slope = quadratic.take(piece, mode="clip")
    slope += top
    score = slope * distance
    score += linear.take(piece, mode="clip")
    slope += top
    slope *= distance
    slope += score
    slope *= _TABLE_DENSITY
    score *= distance
    score += constant.take(piece, mode="clip")
    return score, slope


def _points(block: Block) -> tuple[Array, Array | None]:
    """The readings and their weights, with equal readings merged if most are."""
    middle = block.size // 2
    if (block.ranked(middle) == block.ranked(np.maximum(middle - 1, 0))).mean() > 0.5:
        levels = merge_equal(block)
        return levels.values, levels.weights
    return block.filled()


def _outermost(block: Block, ratio: Array) -> tuple[Array, Array | None]:
    """:func:`_points`, less the middle ones if they are too deep inside the step to have a score at the maximum."""
    steps, weights = _points(block)
    least, greatest = block.extremes()
    reach = _SCORE_REACH * ratio + np.maximum(greatest - least - 1, 0)
    depth = steps.shape[1] // 4
    while weights is None and depth > 1:
        if not (np.minimum(steps[:, depth] - least, greatest - steps[:, -1 - depth]) > reach).all():
            break
        steps, depth = np.hstack([steps[:, :depth], steps[:, -depth:]]), int(depth / 1.5)
    return steps, weights


def _equation(block: Block, ratio: Array) -> Equation:
    steps, weights = _outermost(block, ratio)
    least, greatest = block.extremes()
    tabulate = steps.size >= _TABLE_WORTH and (ratio == ratio[0]).all()

    def equation(rows: Array | slice, location: Array) -> tuple[Array, Array]:
        r = ratio[rows]
        residual = steps[rows] - location[:, None]
        farthest = (np.maximum(greatest[rows] - location, location - least[rows]) - 0.5) / r
        shift = np.minimum(farthest, 0)[:, None]
        if tabulate:
            exact = np.flatnonzero(np.abs(farthest) > _TABLE_REACH - 4)
            distance = np.abs(residual)
            distance[exact] = 0
            score, stiffness = _tabulated_score(distance, float(ratio[0]))
            if len(exact):
                score[exact], stiffness[exact] = _score(np.abs(residual[exact]), ratio[0], shift[exact])
        else:
            score, stiffness = _score(np.abs(residual), r[:, None], shift)
        sign = np.copysign(1.0, residual, out=residual)
        value, slope = balance(score, stiffness, sign, None if weights is None else weights[rows])
        return value, slope / r

    return equation


def _bracket(block: Block) -> tuple[Array, Array]:
    """Where the maximum lies: a single point where the noise is nil or all but Gaussian."""
    low, high = block.extremes()
    limit = np.where(block.ratio == 0, 0.5 * (low + high), np.nan)
    if (block.ratio > GAUSSIAN_RATIO).any():
        limit = np.where(block.ratio > GAUSSIAN_RATIO, block_mean(block), limit)
    return np.where(np.isnan(limit), low, limit), np.where(np.isnan(limit), high, limit)


def maximise_by_newton(block: Block, max_iter: int) -> Fields:
    """Safeguarded Newton iteration from an α-trimmed mean."""
    ratio = np.fmax(block.ratio, _LEAST_RATIO)
    # 2/p̂ is about 3.3 r until it levels off; a start needs no more than that.
    start = alpha_trimmed(block, np.minimum(3.3 * ratio, 1))
    location, n_iter, converged = find_roots(
        _equation(block, ratio), start, *_bracket(block), tolerance=3e-5, max_iter=max_iter
    )
    return {"location": location, "n_iter": n_iter, "unconverged": ~converged}


def maximise_by_em(block: Block, max_iter: int, start: Callable[[Block], Array]) -> Fields:
    """The paper's iteration: move to the mean of where the noisy values are expected to have been.

    Its steps also become tiny far from the maximum, so the distance left is judged by Newton's step.
    """
    ratio = np.fmax(block.ratio, _LEAST_RATIO)
    steps, weights = _points(block)
    weights = np.ones(steps.shape) if weights is None else weights
    equation = _equation(block, ratio)
    low, high = _bracket(block)
    location = np.clip(start(block), low, high)
    n_iter = np.ones(len(block), dtype=np.int32)
    rows = np.flatnonzero(low < high)
    for iteration in range(1, max_iter + 1):
        if not len(rows):
            break
        residual = steps[rows] - location[rows, None]
        score = np.copysign(_score(np.abs(residual), ratio[rows, None])[0], residual)
        location[rows] += ratio[rows] * np.einsum("ij,ij->i", score, weights[rows]) / block.count[rows]
        n_iter[rows] = iteration
        if iteration < 10 or iteration % 10 == 0 or iteration == max_iter:
            value, slope = equation(rows, location[rows])
            rows = rows[~((np.abs(value) < 0.1) & (np.abs(value) < _EM_TOLERANCE * np.abs(slope)))]
    return {"location": location, "n_iter": n_iter, "unconverged": np.isin(np.arange(len(block)), rows)}
