"""What each finding means for the person who took the readings."""

from collections.abc import Iterator, Mapping

import numpy as np

from skdither._posterior.diagnostics import Finding
from skdither._readings.cautions import PRECISION_CURE
from skdither._types import Array

_AT_ONCE = 2**16
_ADVICE = {
    Finding.ONE_LEVEL: "The readings are all on one level, so more readings will not help. Add dither.",
    Finding.SIGMA_UNIDENTIFIED: (
        "Sigma is not identifiable from these readings, so the answer leans on its prior. "
        "Give sigma, pool it over several quantities, or add dither."
    ),
    Finding.CLIPPED: (
        "Some readings are clipped at a limit and count only as bounds. Lower the gain or shift the input to use them."
    ),
    Finding.STUCK_AT_RAIL: (
        "Every reading is stuck at a rail, so the value has one bound only. Bring it into the converter's range."
    ),
    Finding.OUTLIERS: (
        "Some readings are outliers, far from the rest. Unless you have, set outliers to at least their share."
    ),
    Finding.DRIFT: (
        "The readings drift or are correlated, so the interval is too narrow. "
        "Use a shorter record, space the readings out, or remove the trend."
    ),
    Finding.STEP_MISMATCH: (
        "The spacing or spread of the readings contradicts the step (delta) or sigma. Check both, and their unit."
    ),
    Finding.UNEVEN_DITHER: (
        "The dither does not cover the step evenly (Schuchman's condition), so some values are resolved poorly. "
        "Spread it over exactly one step."
    ),
    Finding.PRECISION: f"A float64 cannot hold this value to the precision that the readings give. {PRECISION_CURE}",
    Finding.NO_READINGS: "Every reading is missing. Check the channel, or leave it out.",
}


class Flags(Mapping[str, str]):
    """One quantity's flags: a read-only mapping from each name to a sentence that says what to do."""

    def __init__(self, findings: int) -> None:
        self._advice = {str(each.name).lower(): _ADVICE[each] for each in Finding if each & findings}

    def __getitem__(self, name: str) -> str:
        return self._advice[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._advice)

    def __len__(self) -> int:
        return len(self._advice)

    def __repr__(self) -> str:
        return repr(self._advice)


def flags_of(findings: Array, count: Array) -> Array:
    """An object array of :class:`Flags`, in which equal ones are one object."""
    findings[count == 0] = Finding.NO_READINGS
    seen = np.zeros(2 ** len(Finding), dtype=bool)
    seen[findings] = True
    table = np.empty(len(seen), dtype=object)
    for code in np.flatnonzero(seen):
        table[code] = Flags(int(code))
    flags = np.empty(len(findings), dtype=object)
    for start in range(0, len(flags), _AT_ONCE):
        flags[start : start + _AT_ONCE] = table[findings[start : start + _AT_ONCE]]
    return flags
