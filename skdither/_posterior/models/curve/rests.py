import numpy as np

from skdither._posterior.models.curve.knobs import K
from skdither._types import Array


def find_rests(times: Array, value: Array, readings) -> tuple[Array, Array, Array]:
    """First and last rows, and a middle row."""
    n = len(times)
    first = np.flatnonzero(np.diff(np.rint(value), prepend=np.nan) != 0)
    last = np.append(first[1:], n) - 1
    with np.errstate(divide="ignore"):
        pace = np.abs(value[first[1:]] - value[last[:-1]]) / (times[first[1:]] - times[last[:-1]])
    pace = np.minimum(np.append(np.inf, pace), np.append(pace, np.inf))
    duration = (times[last] - times[first]) * np.where((first == 0) | (last == n - 1), K("OPEN", 2), 1)
    n_changes = np.cumsum(np.diff(readings.lower, prepend=readings.lower[0]) != 0)
    margin = (last - first) // 4
    quiet = n_changes[first + margin] == n_changes[last - margin]
    with np.errstate(invalid="ignore"):
        rest = quiet & (last - first >= 8) & (duration * pace > K("REST", 4))
    return first[rest], last[rest], (first + margin)[rest]
