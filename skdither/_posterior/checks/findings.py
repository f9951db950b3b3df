"""What can be found in a column's readings, and what each finding means for the person who took them."""

from enum import IntFlag, auto

from skdither._readings.cautions import PRECISION_CURE


class Finding(IntFlag):
    """Several findings may raise one flag, each with a sentence of its own."""

    ONE_LEVEL = auto()
    CODE_NEVER_CHANGED = auto()
    SIGMA_UNIDENTIFIED = auto()
    CLIPPED = auto()
    STUCK_AT_RAIL = auto()
    OUTLIERS_KEPT = auto()
    OUTLIERS_DISCOUNTED = auto()
    TWO_POPULATIONS = auto()
    DRIFT_IGNORED = auto()
    DRIFT_ALLOWED_FOR = auto()
    SORTED = auto()
    ROUGHER_THAN_CURVE = auto()
    MOVED_IN_LOOP = auto()
    STEP_MISMATCH = auto()
    SIGMA_REFUTED = auto()
    UNEVEN_DITHER = auto()
    FLOAT_PRECISION = auto()
    FEW_DIGITS = auto()
    NO_READINGS = auto()
    PILE_UP = auto()
    NO_STEP = auto()
    NO_STEP_IN_CURVE = auto()


SENTENCES = {
    Finding.ONE_LEVEL: ("one_level", "The readings are all on one level, so more readings will not help. Add dither."),
    Finding.CODE_NEVER_CHANGED: (
        "one_level",
        "The code never changed although the dither spans the step, so the converter may be dead or at a rail. "
        "Check the channel and the dither, and give limits.",
    ),
    Finding.SIGMA_UNIDENTIFIED: (
        "sigma_unidentified",
        "Sigma is not identifiable from these readings, so the answer leans on its prior. "
        "Give sigma, pool it over several quantities, or add dither.",
    ),
    Finding.CLIPPED: (
        "clipped",
        "Some readings are clipped at a limit and count only as bounds. Lower the gain or shift the input to use them.",
    ),
    Finding.STUCK_AT_RAIL: (
        "stuck_at_rail",
        "Every reading is stuck at a rail, so the value has one bound only. Bring it into the converter's range.",
    ),
    Finding.OUTLIERS_KEPT: (
        "outliers",
        "Some readings are outliers, far from the rest, and were not all discounted. Leave outliers at 'auto'.",
    ),
    Finding.OUTLIERS_DISCOUNTED: (
        "outliers",
        "Set aside {n_outliers} of {count} readings as outliers; with them the mean would be {mean}.",
    ),
    Finding.TWO_POPULATIONS: (
        "outliers",
        "The readings form two populations of like size, near {lower_population} and {upper_population}, so no one "
        "value fits and the interval spans both. Estimate each apart.",
    ),
    Finding.DRIFT_IGNORED: (
        "drift",
        "The readings drift or are correlated, so the interval is too narrow. "
        "Leave correlation at 'auto' to allow for that, or follow a moving value with smooth.",
    ),
    Finding.DRIFT_ALLOWED_FOR: (
        "drift",
        "The readings drift or are correlated, so the interval grew {growth} times; the effective sample size "
        "is about {n_effective}. To follow a value that moves, use smooth.",
    ),
    Finding.SORTED: (
        "drift",
        "The readings run one way only, so they were taken as sorted and independent. "
        "If this is the order in which they came, the value drifts and the interval is too narrow: use smooth.",
    ),
    Finding.ROUGHER_THAN_CURVE: (
        "drift",
        "The readings scatter about the curve in runs, so the noise is correlated or the value is rougher than any "
        "smooth curve, and the band is too narrow. Space the readings out.",
    ),
    Finding.MOVED_IN_LOOP: (
        "drift",
        "The value moved while the loop ran, so no one value fits and the interval was widened. "
        "Start a new loop, or record the codes and the dither and use smooth.",
    ),
    Finding.STEP_MISMATCH: (
        "step_mismatch",
        "The spacing or spread of the readings contradicts the step (delta) or sigma. Check both, and their unit.",
    ),
    Finding.SIGMA_REFUTED: (
        "step_mismatch",
        "The readings contradict the sigma that was given, or the step (delta), so the interval also covers the "
        "answer with sigma unknown. Check both, and their unit.",
    ),
    Finding.UNEVEN_DITHER: (
        "uneven_dither",
        "The dither does not cover the step evenly (Schuchman's condition), so some values are resolved poorly. "
        "Spread it over exactly one step.",
    ),
    Finding.FLOAT_PRECISION: (
        "precision",
        f"A float64 cannot hold this value to the precision that the readings give. {PRECISION_CURE}",
    ),
    Finding.FEW_DIGITS: (
        "precision",
        "The readings were printed with too few digits for their step. That error does not average out, and the "
        "interval allows for it. Log the raw codes, or more digits.",
    ),
    Finding.NO_READINGS: ("no_readings", "Every reading is missing. Check the channel, or leave it out."),
    Finding.PILE_UP: (
        "pile_up",
        "Readings pile up on an outermost level, as at a rail, which biases the estimate. "
        "If the converter ends there, give limits=({pile_low}, {pile_high}).",
    ),
    Finding.NO_STEP: (
        "no_step",
        "The readings show no step, so this is their mean with Student's t interval. "
        "Readings with dither subtracted do better with delta.",
    ),
    Finding.NO_STEP_IN_CURVE: (
        "no_step",
        "The readings show no step, so they were taken as exact. Readings with dither subtracted do better with delta.",
    ),
}
"""The flag's name and its sentence. Of two findings for one flag, the later speaks."""
