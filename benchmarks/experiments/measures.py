"""Figures that keep their trials, and so know how far off chance may have put them.

Each has `limits` that miss the true figure once in 1/FALSE_ALARM runs. A claim fails if they lie wholly outside it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-4
PERCENT = ".1%"


class Claim(NamedTuple):
    """Where the true figure lies."""

    low: float
    high: float

    def __str__(self):
        if self.low == -np.inf:
            return f"at most {self.high:g}"
        return f"at least {self.low:g}" if self.high == np.inf else f"{self.low:g} to {self.high:g}"


def at_least(low):
    return Claim(low, np.inf)


def at_most(high):
    return Claim(-np.inf, high)


@dataclass(frozen=True)
class Measure:
    """One entry of ``values`` for each independent trial."""

    values: np.ndarray
    form: str = ".2f"

    def allows(self, claim):
        low, high = self.limits
        # Written so that NaN allows nothing.
        return bool(low <= claim.high and high >= claim.low)

    def __str__(self):
        return format(self.figure, self.form).removesuffix("%")


@dataclass(frozen=True)
class Share(Measure):
    """How often something happened, with the binomial limits of Clopper and Pearson."""

    form: str = PERCENT

    @property
    def figure(self):
        return np.mean(self.values)

    @property
    def limits(self):
        n_yes = np.count_nonzero(self.values)
        n_no = np.size(self.values) - n_yes
        low = stats.beta.ppf(FALSE_ALARM / 2, n_yes, n_no + 1) if n_yes else 0.0
        high = stats.beta.isf(FALSE_ALARM / 2, n_yes + 1, n_no) if n_no else 1.0
        return low, high


class Mean(Measure):
    """With Student's limits."""

    @property
    def figure(self):
        return np.mean(self.values)

    @property
    def limits(self):
        reach = _students_reach(self.values)
        return self.figure - reach, self.figure + reach


class Median(Measure):
    """Its limits are two of the values, by the binomial law of how many lie below the true median."""

    @property
    def figure(self):
        return np.median(self.values)

    @property
    def limits(self):
        ordered = np.r_[-np.inf, np.sort(self.values), np.inf]
        rank = int(stats.binom.ppf(FALSE_ALARM / 2, len(self.values), 0.5))
        return ordered[rank], ordered[-1 - rank]


@dataclass(frozen=True, kw_only=True)
class Ratio(Measure):
    """The mean of ``values`` over that of as many others, such as a rival's squared errors on the same trials.

    The limits are Student's for its logarithm, by the delta method.
    """

    over: np.ndarray

    @property
    def figure(self):
        return np.mean(self.values) / np.mean(self.over)

    @property
    def limits(self):
        reach = _students_reach(self.values / np.mean(self.values) - self.over / np.mean(self.over))
        return self.figure * np.exp(-reach), self.figure * np.exp(reach)


class Exact(Measure):
    """One figure with no chance in it, as from a whole real log."""

    @property
    def figure(self):
        return self.values

    @property
    def limits(self):
        return self.values, self.values


def _students_reach(values):
    return stats.t.isf(FALSE_ALARM / 2, len(values) - 1) * np.std(values, ddof=1) / np.sqrt(len(values))
