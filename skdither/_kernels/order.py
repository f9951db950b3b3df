"""The paper's estimators that treat dithered noise as generalized Gaussian, with the density exp(−|x|ᵖ).

The mean is the best for p = 2, and the midrange for p = ∞. Between those, three estimators weight the K sorted readings
yᵢ symmetrically. Pair i is the i-th least and the i-th greatest, and the middle reading of an odd count is half a pair:

    α-trimmed      1 for the outermost α·K readings, where α = 2/p, and 0 for the others;
    nearly best    fᵢ·(fᵢ₋₁ − 2fᵢ + fᵢ₊₁), where fᵢ is the density at the quantile i/(K + 1);
    nonlinear      the pair's spread to the power p − 2.

The fourth is maximum likelihood for that density, which solves Σ sign(yᵢ − μ)·|yᵢ − μ|^(p − 1) = 0.

References
----------
Rapp, Dawson and Goyal (2019), "Estimation from quantized Gaussian measurements: when and how to use dither".
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammainccinv

from skdither._kernels.numerics import balance, find_roots, product
from skdither._readings import Block
from skdither._types import Array

# The mean and the midrange need no sorting: a block that was summarised for one of them already has it.


def block_mean(block: Block) -> Array:
    if block.summary is not None:
        return block.summary.middle
    terms = block.steps if block.weights is None else block.steps * block.weights
    return (np.sum if block.complete else np.nansum)(terms, axis=1) / block.count


def midrange(block: Block) -> Array:
    if block.summary is not None:
        return block.summary.middle
    least, greatest = block.extremes()
    return 0.5 * (least + greatest)


# The others take sorted blocks.

_FLAT_SHAPE = 1e12
"""Stands in for an infinite shape, from which it cannot be told in float64."""
_N_SHAPE_NODES = 56
_MOST_CACHED_COUNT = 5_000


def _pairs(block: Block, depth: int) -> tuple[Array, Array]:
    """The outermost ``depth`` readings from below and from above. Past the middle they mean nothing."""
    if block.complete:
        return block.steps[:, :depth], block.steps[:, ::-1][:, :depth]
    width = block.steps.shape[1]
    first = (np.arange(len(block)) * width)[:, None]
    upper = block.steps.take(np.maximum(first + (block.size - 1)[:, None] - np.arange(depth), first))
    lower = block.steps[:, :depth]
    return (lower if block.size.min() >= depth else np.nan_to_num(lower)), upper


def _combine(block: Block, weights: Array) -> Array:
    """Average the pairs, with one row of weights for all columns or a row for each."""
    total = 2 * weights.sum(axis=1)
    if len(weights) == 1 and block.complete:
        # Each reading's own weight, so that memory is read once and in order.
        half = np.pad(weights[0], (0, block.steps.shape[1] - weights.shape[1]))
        return np.einsum("ij,j->i", block.steps, half + half[::-1]) / total
    lower, upper = _pairs(block, weights.shape[1])
    return np.einsum("ij,ij->i", lower + upper, weights) / total


def _collapse(*arrays: Array) -> tuple[Array, ...]:
    """The first element alone of each array, if they are all constant."""
    if all((array == array[0]).all() for array in arrays):
        return tuple(array[:1] for array in arrays)
    return arrays


def alpha_weights(size: Array, alpha: Array) -> Array:
    """Keep the outer share ``alpha`` of the readings, and always the extremes."""
    kept = np.maximum(0.5 * size * alpha, 0.5)
    weights = kept[:, None] - np.arange(np.ceil(kept.max()))
    return np.clip(weights, 0, 1, out=weights)


def alpha_trimmed(block: Block, alpha: Array) -> Array:
    return _combine(block, alpha_weights(*_collapse(block.size, alpha)))


def nearly_best_weights(size: int, shape: Array) -> Array:
    """bᵢ = fᵢ(fᵢ₋₁ − 2fᵢ + fᵢ₊₁), with f the density at quantile i/(K + 1), and zero beyond the ends."""
    depth = (size + 1) // 2
    tail = 2 * np.arange(1, depth + 1) / (size + 1)
    density = np.exp(-gammainccinv(1 / np.minimum(shape, _FLAT_SHAPE)[:, None], tail))
    padded = np.pad(density, ((0, 0), (1, 1)))
    padded[:, -1] = padded[:, -3 if size % 2 else -2]
    weights = density * np.diff(padded, 2, axis=1)
    if size % 2:
        weights[:, -1] /= 2
    return weights / weights.sum(axis=1, keepdims=True)


@lru_cache(maxsize=256)
def _cached_weights(size: int, shape: float) -> Array:
    return nearly_best_weights(size, np.array([shape]))[0]


def _shape_axis(size: int) -> tuple[float, float, float]:
    """The weights are smooth in log(1/p + shift). Returns the shift, and that axis's middle and half-width."""
    shift = 0.05 / size
    return shift, 0.5 * np.log(shift * (0.5 + shift)), 0.5 * np.log1p(0.5 / shift)


@lru_cache(maxsize=32)
def _weight_series(size: int) -> Array:
    """Chebyshev coefficients of the weights along :func:`_shape_axis`."""
    shift, middle, half_width = _shape_axis(size)
    nodes = chebyshev.chebpts1(_N_SHAPE_NODES)
    weights = nearly_best_weights(size, 1 / (np.exp(middle + half_width * nodes) - shift))
    return np.linalg.solve(chebyshev.chebvander(nodes, _N_SHAPE_NODES - 1), weights)


def _interpolated_weights(size: int, shape: Array) -> Array:
    shift, middle, half_width = _shape_axis(size)
    position = (np.log(1 / shape + shift) - middle) / half_width
    return product(chebyshev.chebvander(position, _N_SHAPE_NODES - 1), _weight_series(size))


def nearly_best(block: Block, shape: Array) -> Array:
    size, shape = _collapse(block.size, shape)
    sizes, which = np.unique(size, return_inverse=True)
    one_shape = len(_collapse(shape)[0]) == 1
    weights = np.zeros((len(sizes) if one_shape else len(size), (sizes[-1] + 1) // 2))
    for index, n in enumerate(sizes.tolist()):
        rows, depth = (index if one_shape else which == index), (n + 1) // 2
        if n > _MOST_CACHED_COUNT:
            weights[rows, :depth] = nearly_best_weights(n, shape[:1] if one_shape else shape[rows])
        elif one_shape:
            weights[rows, :depth] = _cached_weights(n, float(shape[0]))
        else:
            weights[rows, :depth] = _interpolated_weights(n, shape[rows])
    return _combine(block, weights[which] if one_shape else weights)


def _power(base: Array, exponent: Array) -> Array:
    """``base ** exponent`` for a base in [0, 1], with 0⁰ = 1, and far faster where it would underflow."""
    result = np.log(np.maximum(base, 1e-300))
    result *= np.minimum(exponent, _FLAT_SHAPE)[:, None]
    return np.exp(np.maximum(result, -300, out=result), out=result)


def nonlinear_weights(block: Block, shape: Array) -> Array:
    """Each pair's spread to the power p − 2. The middle reading of an odd count is left out."""
    n_pairs = np.maximum(block.size // 2, 1)
    lower, upper = _pairs(block, n_pairs.max())
    spread = upper - lower
    spread /= np.where(spread[:, :1] > 0, spread[:, :1], 1)
    if block.complete:
        return _power(spread, shape - 2)
    real = np.arange(spread.shape[1]) < n_pairs[:, None]
    return _power(spread * real, shape - 2) * real


def nonlinear(block: Block, shape: Array) -> Array:
    return _combine(block, nonlinear_weights(block, shape))


def ggml(block: Block, shape: Array) -> tuple[Array, Array]:
    """Solve Σ sign(y − μ)|y − μ|^(p − 1) = 0. Returns the locations, and which converged."""
    steps, weights = block.filled()
    least, greatest = block.extremes()
    middle = 0.5 * (least + greatest)

    def equation(rows: Array | slice, location: Array) -> tuple[Array, Array]:
        residual = steps[rows] - location[:, None]
        reach = np.maximum(greatest[rows] - location, location - least[rows])
        distance = np.abs(residual) / reach[:, None]
        stiffness = _power(distance, shape[rows] - 2)
        chosen = None if weights is None else weights[rows]
        value, slope = balance(stiffness * distance, stiffness, np.copysign(1.0, residual), chosen)
        return value, slope * (shape[rows] - 1) / reach

    flat = shape >= _FLAT_SHAPE
    low, high = np.where(flat, middle, least), np.where(flat, middle, greatest)
    location, _, converged = find_roots(equation, alpha_trimmed(block, 2 / shape), low, high)
    return location, converged
