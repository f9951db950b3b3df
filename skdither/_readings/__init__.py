"""The one way in and out.

`intake` turns whatever the caller gave into `quantities`: readings with their labels. `settings` makes an instrument of
the arguments. `blocks` then hands a model a few columns at a time, each reading an interval in steps, and puts the
results back in the readings' unit.
"""

from skdither._readings.blocks import (
    BLOCK_SIZE,
    LARGE_BLOCK_SIZE,
    Layout,
    in_readings_unit,
    load,
    over_blocks,
    progress_bar,
    run_kernel,
)
from skdither._readings.conversion import (
    as_pandas_or_numpy,
    computed,
    float_array,
    for_pandas,
    has_index,
    is_stored,
    numeric_array,
    unwrap,
)
from skdither._readings.grid import (
    DITHER_SPAN,
    MANY_REPEATS,
    UNLIKELY,
    Spacing,
    chances_of_misuse,
    is_whole,
    measure_spacing,
    narrowness_chance,
    needs_screening,
    on_grid,
    snap,
    snap_extremes,
    with_implied_dither,
)
from skdither._readings.intake import take_in
from skdither._readings.intervals import INFINITE, check_edges, last_place
from skdither._readings.labels import (
    Labels,
    Match,
    Source,
    as_sequence,
    flat_labels,
    index_levels,
    is_numbered,
    order_of,
)
from skdither._readings.levels import Levels, between, code_levels, impute, levels_of, merge_equal, raw_codes
from skdither._readings.named_axes import as_a_rate, axes_of
from skdither._readings.quantities import Groups, Quantities, Track
from skdither._readings.records import (
    DISTINCT_SHARE,
    EXACT_INTEGERS,
    FLOAT_SLACK,
    GRID_SLACK,
    HALF_STEP,
    PRECISION_CURE,
    UNDER_TWO_STEPS,
    Block,
    Instrument,
    Intervals,
    Origin,
    Readings,
    ReadingsWarning,
    Series,
    changes,
    is_sorted,
    name_columns,
    to_floats,
    warn,
    warn_of_missing,
    warn_of_precision,
)
from skdither._readings.rows import (
    GOLDEN,
    Columns,
    Rows,
    cached,
    equal_rows,
    group_logsumexp,
    group_max,
    group_shares,
    in_batches,
    runs,
    starts_of,
    store,
    take,
)
from skdither._readings.settings import (
    check_confidence,
    check_count,
    check_gain_has_dither,
    check_instrument,
    check_n_jobs,
    check_number,
    check_outliers,
    check_period,
    check_weights,
    is_pooled,
    make_generator,
)
from skdither._readings.times import (
    CLOCK,
    COMPACT_DATE,
    DATE,
    DAY,
    HALF_DAY,
    MONTH,
    OFFSET,
    WEEKDAY,
    as_clock,
    as_index,
    as_times,
    in_most,
    is_written_as_times,
    looks_like_times,
    parse_iso,
)
from skdither._readings.units import Unit, in_unit, is_data_array, kind_of, unit_of
