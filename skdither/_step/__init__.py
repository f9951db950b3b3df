"""Find the quantizer's step, for every call that is not told it. Lengths here are in the readings' unit.

The `census` counts the gaps between each column's levels. `spacing` finds the grid that fits the gaps, and which
columns have it. `finding` asks whether it came of rounding, and says what each kind of call makes of that.
"""

from skdither._step.finding import (
    StepFinder,
    UnknownStepError,
    describe_instrument,
    step_of_bursts,
    steps_of_columns,
    steps_of_steady_values,
    steps_of_targets,
    steps_of_tracks,
)
from skdither._step.spacing import find_steps
