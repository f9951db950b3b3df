"""What each failed check means for the person who took the readings. See "Flags" in docs/model.md."""

from skdither._readings.core.cautions import PRECISION_CURE

ONE_LEVEL = "The readings are all on one level, so more readings will not help. Add dither."
TOO_FEW_TO_TELL = (
    "The readings are all on one level, but are too few to show that the noise is small. "
    "Take more, and add dither if they stay there."
)
ONE_LEVEL_BY_CHANCE = (
    "The readings are all on one level, although sigma is large enough to reach the next. More readings will help, "
    "and need no dither. If they stay on that level, check sigma and the channel."
)
CODE_NEVER_CHANGED = (
    "The code never changed although the dither spans the step, so the converter may be dead or at a rail. "
    "Check the channel and the dither, and give limits."
)
SIGMA_UNIDENTIFIED = (
    "Sigma is not identifiable from these readings, so the answer leans on its prior. "
    "Give sigma, pool it over several quantities, or add dither."
)
TWO_LEVELS = (
    "Two levels show neither sigma nor the shape of the noise, so the interval holds both their threshold and their "
    "mean, {good_mean}. Give sigma, pool it over several quantities, or add dither. If the readings count clock ticks "
    'or encoder pulses, or had a whole step of dither that was not recorded, the mean is right: pass noise="uniform".'
)
SIGMA_OF_THE_FRAME = (
    "These readings cannot show their own sigma on the background, so that of all the quantities was taken. "
    'If they do share one, pass sigma="pooled".'
)
SHAPE_UNIDENTIFIED = (
    "So few levels cannot show the shape of the noise, and allowing for any shape has widened the interval. "
    'If the noise is Gaussian, it is only {gaussian_low} to {gaussian_high}: pass noise="gaussian". Or add dither.'
)
CLIPPED = (
    "Some readings are clipped at a limit and count only as bounds. Lower the gain or shift the input to use them."
)
STUCK = "Every reading is stuck at a rail, so the value has one bound only. Bring it into the converter's range."
OUTLIERS_KEPT = "Some readings are outliers, far from the rest, and were not all discounted. Leave outliers at 'auto'."
SET_ASIDE = "Set aside {n_outliers} of {count} readings as outliers; with them the mean would be {mean}."
FAR_TARGETS = "{n_outliers} of the targets lie far from the fit, and were set aside as outliers."
TWO_POPULATIONS = (
    "The readings form two populations of like size, near {lower_population} and {upper_population}, so no one "
    "value fits and the interval spans both. Estimate each apart. {n_outliers} of {count} readings were set aside."
)
SEPARATE_PEAKS = (
    "Too few readings agree to outvote the background, so separate values fit them. The location is the likeliest "
    "peak, with a probability of {peak_probability}, and the interval reaches the others. Take more readings."
)
DRIFT_IGNORED = (
    "The readings drift or are correlated, so the interval is too narrow. "
    "Leave correlation at 'auto' to allow for that, or follow a moving value with smooth."
)
DRIFT_ALLOWED_FOR = (
    "The readings drift or are correlated, so the interval grew {growth} times; the effective sample size "
    "is about {n_effective}. To follow a value that moves, use smooth."
)
SORTED = (
    "The readings run one way only, so they were taken as sorted and independent. "
    "If this is the order in which they came, the value drifts and the interval is too narrow: use smooth."
)
RUNS = (
    "The readings scatter about the fit in runs, so the noise is correlated or the value moves in ways that the "
    "fit cannot follow, and its standard errors are too small. Space the readings out."
)
ROUGH = (
    "The value wanders, or the noise is correlated; the readings cannot tell which. The curve follows the wander, "
    "and the rate is the slope of the trend beneath it. If the value is known to be steady, use estimate."
)
MOVED = (
    "The value moved while the loop ran, so no one value fits and the interval was widened. "
    "Start a new loop, or record the codes and the dither and use smooth."
)
WRONG_STEP = "The spacing or spread of the readings contradicts the step (delta) or sigma. Check both, and their unit."
SIGMA_REFUTED = (
    "The readings contradict the sigma that was given or pooled, or the step (delta), so the interval also covers "
    "the answer with sigma unknown. Check both, and their unit."
)
NOT_LIKE_THE_POOL = (
    "The readings contradict the pooled sigma, so this quantity keeps its own, and has no part in the pool. "
    "Check this channel, or pool only quantities that have the same noise."
)
NO_POOL = (
    "No one pooled sigma fits most of the quantities, so each has its own. "
    "Pool only quantities that have the same noise, and leave out columns that are no readings."
)
UNEVEN_DITHER = (
    "The dither does not cover the step evenly (Schuchman's condition), so some values are resolved poorly. "
    "Spread it over a whole number of steps."
)
GAIN_UNSEEN = (
    "The codes do not show the dither's gain, so the value is known only roughly. The dither must carry the input "
    "across two thresholds, and stand out from the noise. Let it span at least two steps, which is {two_steps} in the "
    "readings' unit; if it does, check that each dither is on the row of its own reading. Or give dither_gain."
)
OTHER_GAIN = (
    "The codes contradict the recorded dither: they show a gain of about {shown_gain}, not {given_gain}. "
    'Pass dither_gain={shown_gain}, or let estimate learn it exactly: pass dither_gain="auto". '
    "Clipping, uneven codes, a dither that has not settled, or drift in time with it can look the same."
)
DITHER_REVERSED = (
    "The codes fall as the recorded dither rises, so it has the wrong sign. Pass dither_gain={reversed_gain} if its "
    "size is right. The codes show the size only if the dither spans two steps."
)
DITHER_UNEXPLAINED = (
    "The codes contradict the recorded dither, and show no gain of their own. If it is not in the readings' unit, "
    "give dither_gain. Check that it reaches the converter, and that each dither is on the row of its own reading. "
    "The codes show the gain if the dither spans two steps."
)
DITHER_LATE = (
    "The codes follow the dither that is recorded on the next row, so the record is one row late. Move it up one row."
)
DITHER_EARLY = (
    "The codes follow the dither that is recorded on the row before, so the record is one row early, or the dither "
    "had not settled. Move it down one row, or wait longer before each reading."
)
FEW_DIGITS = (
    "The readings were printed with too few digits for their step. That error does not average out, and the "
    "interval allows for it. Log the raw codes, or more digits."
)
FLOAT_PRECISION = f"A float64 cannot hold this value to the precision that the readings give. {PRECISION_CURE}"
NO_READINGS = "Every reading is missing. Check the channel, or leave it out."
PILE_UP = (
    "Readings pile up on an outermost level, as at a rail, which biases the estimate. "
    "If the converter ends there, give limits=({pile_low}, {pile_high})."
)
MAY_WRAP = (
    "Readings lie at both ends of a range of {period}. If they wrap, as angles and timers do, give period={period}."
)
NO_DIRECTION = (
    "The readings spread round the whole circle, so they show no value and the interval is a whole period. "
    "Check period, or follow a value that moves with smooth."
)
WIDE_ARC = (
    "The readings spread over most of the circle, so they show its direction poorly and the interval was widened. "
    "Check period, or follow a value that moves with smooth."
)
NO_STEP = (
    "The readings show no step, so they were taken as exact: a steady value gets their mean with Student's t "
    "interval. If they hide a step that you know, they do better with delta."
)
ON_CHANGE = (
    "The log seems to have a row only where the reading changed, so each level was taken to hold until the next row. "
    "A plain mean of such rows favours the busy times; average the curve over evenly spaced times."
)
RESETS_JOINED = (
    "Found {n_resets}, at which the counter started again or rolled over. The total runs on from where it was. "
    "What it counted between the last reading and a reset is judged from the rate nearby."
)
LOOKS_LIKE_A_COUNTER = (
    "The readings only rise, but for what looks like {n_resets} to near zero, and the rate takes that for a real fall. "
    "If they are a running total that starts again, pass counter=True."
)
