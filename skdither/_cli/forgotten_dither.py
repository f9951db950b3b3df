"""A column that looks like the dither behind another, although ``--dither`` does not name it.

The codes follow it closely, and have far fewer levels. Two channels of one signal may do that too. So it must also be
spread evenly and in a random order, and lie apart from the codes. Under a dither's name, a random order or a ramp will
do. It is even if its K values, with the deviation s and the range w, are far likelier under a uniform than a Gaussian:

    K·log(√(2πe)·s/w) > −log(chance).
"""

import math
import shlex

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skdither._cli.columns import is_index, words
from skdither._cli.sheet import Sheet
from skdither._types import Array

_NAMES = {"dither", "dac", "pwm"}
_MOST_COLUMNS, _MOST_ROWS = 16, 2000
_CHANCE = 1e-4
_PAST_CHANCE = -ndtri(_CHANCE)
_CLOSELY = 0.4
"""A correlation. One step of dither gives so much to quiet codes of which one in 17 has crossed the threshold."""
_FINER = 2
"""The dither has at least so many values for each level of the codes."""
_STRAYS = 0.05
"""Of the codes, at each end: those that may be error codes."""
_GAUSSIAN_WIDTH = math.sqrt(math.tau * math.e)


def suspect_dither(sheet: Sheet, chosen: list[int], numeric: list[int], group: Array) -> str | None:
    """A sentence, if one of the ``numeric`` columns looks like the dither of one that was ``chosen`` as readings."""
    if not 1 < len(numeric) <= _MOST_COLUMNS:
        return None
    table = pd.DataFrame({column: sheet.rough_numbers(column)[:_MOST_ROWS] for column in numeric})
    n_levels = table.nunique()
    # Ranks, so that an error code does not hide the rest; and within groups, since each has a value of its own.
    correlation = table.groupby(group[:_MOST_ROWS]).rank(pct=True).corr()
    for column in sorted(numeric, key=lambda each: not _is_named(sheet, each)):
        coarser = table.columns[_FINER * n_levels <= n_levels[column]]
        for codes in coarser.intersection(chosen):
            pairs = table[[column, codes]].dropna()
            least = max(_CLOSELY, _PAST_CHANCE / np.sqrt(max(len(pairs), 1)))
            follows = abs(correlation.at[column, codes]) > least
            if follows and _is_like_a_dither(sheet, column, pairs[column], pairs[codes]):
                return (
                    f"Column {sheet.names[column]!r} looks like the dither behind column {sheet.names[codes]!r}. "
                    f"If so, give --dither {shlex.quote(sheet.names[column])}, "
                    "with --dither-gain auto unless it is in the readings' unit."
                )
    return None


def _is_named(sheet: Sheet, column: int) -> bool:
    return bool(_NAMES & {*words(sheet.names[column])})


def _is_like_a_dither(sheet: Sheet, column: int, values: pd.Series, codes: pd.Series) -> bool:
    n = len(values)
    # Drift correlates neighbours, and a hum either those or the next but one.
    is_shuffled = max(abs(values.autocorr(lag)) for lag in (1, 2)) < _PAST_CHANCE / np.sqrt(n)
    if _is_named(sheet, column):
        return bool(is_shuffled or is_index(sheet, column))
    is_even = n * np.log(_GAUSSIAN_WIDTH * values.std() / np.ptp(values)) > -np.log(_CHANCE)
    # The codes less their dither pass both tests, but keep the codes' own mean.
    usual = codes.clip(*codes.quantile([_STRAYS, 1 - _STRAYS]))
    is_apart = abs(values.mean() - usual.mean()) > min(np.ptp(usual), abs(usual.mean()) / 2)
    return bool(is_shuffled and is_even and is_apart)
