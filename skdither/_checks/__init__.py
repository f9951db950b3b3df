"""What qualifies a `fit`: one `checklist` for every model. Lengths are in steps.

A check is a function from a fit to its findings, each with a flag, a sentence and perhaps a wider interval. It lies in
the module that has its mathematics.
"""

from skdither._checks.checklist import estimate_fields, run_checks
from skdither._checks.correlation import (
    FEWEST_SCORES,
    SLIGHT_GROWTH,
    allowing_for_dependence,
    covariance_for_correlation,
)
from skdither._checks.dither import (
    CLEAR_GAIN,
    FAULT_SENTENCES,
    Fault,
    Record,
    find_mismatch,
    has_uneven_dither,
    leverage,
)
from skdither._checks.fit import Apart, Drift, Fit
from skdither._checks.flags import Flags, flag_the_empty, form_of, good_range
from skdither._checks.identification import (
    RAIL_ERROR,
    SCALE_ERROR,
    has_two_levels,
    lone_threshold,
    sigma_ends_for_correlation,
)
from skdither._checks.misfit import WRONG_STEP, codes_miss_the_step, refutes_sigma
from skdither._checks.rails import piles_up
from skdither._checks.scores import WILDEST, Scores
from skdither._checks.shape import allowing_for_skew
