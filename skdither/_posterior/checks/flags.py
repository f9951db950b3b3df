"""One quantity's findings as a mapping from names to sentences. See "Flags" in docs/model.md.

The findings are a number, with a bit for each check in the `checklist` that failed.
"""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from skdither._posterior.checks.checklist import CHECKS, bit_of
from skdither._posterior.checks.sentences import NO_READINGS
from skdither._stored import Stored
from skdither._types import Array, Fields

WITH_FACTS = sum(bit_of(check.sentence) for check in CHECKS if "{" in check.sentence)
"""The findings whose sentences quote figures."""
_EXTRA_DIGITS = 3
"""A position is quoted to so many digits below the first of its scale."""
_FORMS = {
    "n_outliers": ",.0f",
    "count": ",.0f",
    "n_effective": ",.0f",
    "pile_low": "z.12g",
    "pile_high": "z.12g",
    "growth": ".1f",
    "peak_probability": ".0%",
    "period": ".16g",
    "two_steps": ".5g",
    "given_gain": ".6g",
    "reversed_gain": ".6g",
    "shown_gain": ".3g",
}
"""For the facts that are not rounded as positions are."""


class Flags(Stored, Mapping[str, str]):
    """One quantity's flags: a read-only mapping from each name to a sentence that says what to do."""

    # A frame may have a million of these, so they share their facts, and word their sentences only when asked.
    __slots__ = ("_advice", "_facts", "_findings", "_row")

    def __init__(self, findings: int, facts: Fields | None = None, row: int = 0) -> None:
        self._findings = findings
        self._facts = facts
        self._row = row
        self._advice: dict[str, str] | None = None

    def __getitem__(self, name: str) -> str:
        sentence = self._sentences()[name]
        return sentence.format_map(self._worded_facts()) if self._findings and "{" in sentence else sentence

    def __contains__(self, name: object) -> bool:
        return name in self._sentences()

    def __iter__(self) -> Iterator[str]:
        return iter(self._sentences())

    def __len__(self) -> int:
        return len(self._sentences())

    def __repr__(self) -> str:
        return repr(dict(self))

    def __getstate__(self) -> dict[str, Any]:
        """Sentences, not numbers of findings, so that what is stored does not depend on this version's."""
        return {"_advice": dict(self), "good_range": good_range(self)}

    def _sentences(self) -> dict[str, str]:
        return self._advice or _sentences(self._findings)

    def _worded_facts(self) -> dict[str, str]:
        facts = {name: float(each[self._row]) for name, each in (self._facts or {}).items()}
        digits = _EXTRA_DIGITS - int(np.floor(np.log10(facts["scale"])))
        words = {name: f"{round(fact, digits):z.12g}" for name, fact in facts.items()}
        for name, form in _FORMS.items():
            words[name] = f"{facts[name]:{form}}" if np.isfinite(facts[name]) else "None"
        words["n_resets"] = "1 reset" if facts["n_resets"] == 1 else f"{facts['n_resets']:,.0f} resets"
        return words


def form_of(flags: Flags, name: str) -> str:
    """The words of a flag's sentence, without the figures that it quotes."""
    return _words(flags._sentences()[name])


@lru_cache(maxsize=1024)
def _words(sentence: str) -> str:
    # Out go the places for facts, what a stored sentence has in them, and all that is no letter.
    return re.sub(r"\{\w+\}|None|\de|[^a-zA-Z]", "", sentence)


def good_range(flags: Flags) -> tuple[float, float]:
    """The range, in the readings' unit and with any dither subtracted, outside which they were taken for outliers."""
    if flags._facts is None or "good_low" not in flags._facts:
        return -np.inf, np.inf
    return float(flags._facts["good_low"][flags._row]), float(flags._facts["good_high"][flags._row])


@lru_cache(maxsize=1024)
def _sentences(findings: int) -> dict[str, str]:
    sentences: dict[str, str] = {}
    for place, check in enumerate(CHECKS):
        if findings & (1 << place):
            earlier = sentences.get(check.flag, "") if check.adds else ""
            sentences[check.flag] = f"{earlier} {check.sentence}".lstrip()
    return sentences


_shared = lru_cache(maxsize=1024)(Flags)


def flags_of(findings: Array, facts: Fields) -> Array:
    """An object array of :class:`Flags`. Those whose sentences quote none of the ``facts`` are shared."""
    if not findings.any():
        return np.fromiter([_shared(0)], object).repeat(len(findings))
    distinct, which = np.unique(findings, return_inverse=True)
    flags = np.fromiter(map(_shared, distinct.tolist()), object, len(distinct))[which]
    own = np.flatnonzero(findings & WITH_FACTS)
    if len(own):
        kept = {name: each[own] for name, each in facts.items()}
        flags[own] = np.fromiter((Flags(code, kept, row) for row, code in enumerate(findings[own].tolist())), object)
    return flags


def flag_the_empty(flags: Array, count: Array) -> None:
    """Fill in the columns that no kernel saw."""
    if not count.all():
        flags[count == 0] = flags_of(np.array([bit_of(NO_READINGS)]), {})
