"""One quantity's findings, as a mapping from the names of its flags to their sentences."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from skdither._checks.fit import Finding
from skdither._stored import Stored
from skdither._types import Array, Fields

_EXTRA_DIGITS = 3
"""A position is quoted to so many digits below the first of its scale."""


class Flags(Stored, Mapping[str, str]):
    """One quantity's flags: a read-only mapping from each name to a sentence that says what to do."""

    # A frame may have a million of these, so they share their sentences and facts, and join them only when asked.
    __slots__ = ("_advice", "_facts", "_row")

    def __init__(self, advice: dict[str, str], facts: Fields | None = None, row: int = 0) -> None:
        self._advice = advice
        self._facts = facts
        self._row = row

    def __getitem__(self, name: str) -> str:
        if self._facts is None:
            return self._advice[name]
        values = {fact: float(each[self._row]) for fact, each in self._facts.items()}
        scale = values.get("scale", 1.0)
        return self._advice[name].format_map({fact: _Fact(value, scale) for fact, value in values.items()})

    def __contains__(self, name: object) -> bool:
        return name in self._advice

    def __iter__(self) -> Iterator[str]:
        return iter(self._advice)

    def __len__(self) -> int:
        return len(self._advice)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __getstate__(self) -> dict[str, Any]:
        """Whole sentences, so that what is stored does not depend on this version's facts."""
        return {"_advice": dict(self), "good_range": good_range(self)}


class _Fact(NamedTuple):
    value: float
    scale: float

    def __format__(self, form: str) -> str:
        """Without a ``form``, it is a position."""
        if form:
            return f"{self.value:{form}}" if np.isfinite(self.value) else "None"
        digits = _EXTRA_DIGITS - int(np.floor(np.log10(self.scale)))
        return f"{round(self.value, digits):z.12g}"


def form_of(flags: Flags, name: str) -> str:
    """The words of a flag's sentence, without the figures that it quotes."""
    return _words(flags._advice[name])


@lru_cache(maxsize=1024)
def _words(sentence: str) -> str:
    # Out go the places for facts, what a stored sentence has in them, and all that is no letter.
    return re.sub(r"\{.*?\}|None|\de|[^a-zA-Z]", "", sentence)


def good_range(flags: Flags) -> tuple[float, float]:
    """The range, in the readings' unit and with any dither subtracted, outside which they were taken for outliers."""
    if flags._facts is None or "good_low" not in flags._facts:
        return -np.inf, np.inf
    return float(flags._facts["good_low"][flags._row]), float(flags._facts["good_high"][flags._row])


def flags_of(findings: list[Finding], n_columns: int) -> Array:
    """An object array of :class:`Flags`. Columns with the same findings share one, unless those quote facts."""
    raised = [finding for finding in findings if finding.where is not False and np.count_nonzero(finding.where)]
    if not raised:
        return np.fromiter([Flags({})], object).repeat(n_columns)
    # A column's code has a bit for each finding.
    codes = np.zeros(n_columns, dtype=np.int64)
    quotes = np.zeros(n_columns, dtype=bool)
    facts: Fields = {}
    for place, finding in enumerate(raised):
        codes |= np.left_shift(finding.where, place, dtype=np.int64)
        if finding.facts:
            quotes |= finding.where
            facts |= finding.facts
    distinct, which = np.unique(codes, return_inverse=True)
    advice = [_advice(raised, code) for code in distinct.tolist()]
    flags = np.fromiter(map(Flags, advice), object)[which]

    own = np.flatnonzero(quotes)
    kept = {name: np.broadcast_to(each, n_columns)[own] for name, each in facts.items()}
    flags[own] = np.fromiter((Flags(advice[each], kept, row) for row, each in enumerate(which[own].tolist())), object)
    return flags


def _advice(findings: list[Finding], code: int) -> dict[str, str]:
    sentences: dict[str, str] = {}
    for place, finding in enumerate(findings):
        if code & (1 << place):
            earlier = sentences.get(finding.flag, "") if finding.adds else ""
            sentences[finding.flag] = f"{earlier} {finding.sentence}".lstrip()
    return sentences


def flag_the_empty(flags: Array, count: Array) -> None:
    """Fill in the columns that no model saw."""
    if not count.all():
        missing = Finding(
            "no_readings",
            True,
            "Every reading is missing. Check the channel, or leave it out.",
        )
        flags[count == 0] = flags_of([missing], 1)
