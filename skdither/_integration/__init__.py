"""The `prior`, and the ways of integrating the likelihood under it. Lengths are in steps, and a ratio is σ/Δ.

For a `constant`, `student`, a `table` and the `lattice` take the columns that they can do, and the `quadrature` takes
the rest. `peaks` serves faint columns on a background. A value that moves needs expectation `propagation`: `linear`
for a regression, and a `spline` for a curve.
"""

from skdither._integration.answer import (
    MEDIAN_SIZE,
    UNIFORM_REACH,
    USUAL_CONFIDENCE,
    Answer,
    gaussian_density,
    gaussian_reach,
    interval_ends,
)
from skdither._integration.constant import Memo, Posterior, Solver, may_recur
from skdither._integration.lattice import evidence_on_lattice
from skdither._integration.linear import LEAST_RATIO, Problem, fit_coefficients
from skdither._integration.peaks import Points, Prior, by_peaks, frame_evidence, nodes_beside
from skdither._integration.prior import (
    SMALL_RATIO_POWER,
    RailPrior,
    SharedNoise,
    log_noise_prior,
    log_normal_interval,
    noise_share,
)
from skdither._integration.propagation import Sites, Tilt
from skdither._integration.quadrature import Rule, Sample, by_quadrature, mixture_at_ratios, samples
from skdither._integration.spline import (
    CUBIC,
    JUMP,
    N_STATES,
    POWERS,
    QUINTIC,
    WALK,
    Mesh,
    Spline,
    fit_spline,
    least_variance,
)
from skdither._integration.student import plain_mean
from skdither._integration.table_inside import QUIET
from skdither._integration.trapezoid import USUAL_DEPTH, Guess, integrate_sigma
