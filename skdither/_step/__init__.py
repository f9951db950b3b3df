"""Find the quantizer's step, for every call that is not told it. Lengths here are in the readings' unit.

The `census` counts the gaps between each column's levels, with their `digits`. `spacing` finds the grid that fits the
gaps, and `sharing` which columns have it. `evidence` asks whether it came of rounding, and `finding` says what each
kind of call makes of all that.
"""

from skdither._step.finding import (
    UnknownStepError,
    describe_instrument,
    step_of_bursts,
    steps_of_columns,
    steps_of_steady_values,
    steps_of_targets,
    steps_of_tracks,
)
from skdither._step.sharing import find_steps

__all__ = [
    "UnknownStepError",
    "describe_instrument",
    "find_steps",
    "step_of_bursts",
    "steps_of_columns",
    "steps_of_steady_values",
    "steps_of_targets",
    "steps_of_tracks",
]
