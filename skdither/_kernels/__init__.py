"""The paper's estimators, quantizing and shared numerics, as array functions on readings in steps."""

from skdither._kernels.likelihood import log_contaminated, log_probability, log_width, truncated_moments
from skdither._kernels.maximum_likelihood import maximise_by_em, maximise_by_newton
from skdither._kernels.numerics import MOST_MULTIPLICATIONS, find_roots, product, sums_by_bin
from skdither._kernels.order import (
    alpha_trimmed,
    alpha_weights,
    block_mean,
    ggml,
    midrange,
    nearly_best,
    nearly_best_weights,
    nonlinear,
    nonlinear_weights,
)
from skdither._kernels.quantizing import (
    DITHERS,
    NO_SAWTOOTH_FROM,
    SUBTRACTIVE,
    crossings,
    draw_dither,
    encode,
    quantize,
    sawtooth,
)
