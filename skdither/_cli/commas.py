"""Whether a comma between digits parts two numbers, or lies within one as a decimal mark or between thousands.

This is asked of a sample of lines, where no better separator settles it. Two numbers change independently, but
the digits before a mark change only as those after it roll over. What could be either is refused, until ``--decimal``
or ``--sep`` says how to read it.
"""

import re

import numpy as np

from skdither._cli.cells import UNIT, parse
from skdither._cli.columns import take_turns
from skdither._cli.dates import TIME

_NEVER_SPLIT = re.compile(rf'{TIME}|"[^"]*"(?![^"]*[:=])')
"""Times, and cells in quotes."""
_WITH_COMMAS = re.compile(r"(?<![\d.])\d[\d.]*(?:,\d[\d.]*)+")
# Between spaces, three digits are mostly a number of their own, unless they follow a key or are padded as 013 is.
_WITH_SPACES = re.compile(r"(?:(?<=[:=] )|(?<=[:=])|(?<!\S)(?=\d+ 0))-?[1-9]\d{0,2}(?: \d{3}){1,3}(?:[.,]\d+)?(?! ?\d)")
_BANNER = re.compile(r"ready|start|boot|init|begin|hello|\.\.\.|!", re.IGNORECASE)
_LONGEST_SEARCHED = 1000
_LEAST_SHARE = 0.3
"""Of the lines. Some readings may be whole, but a comma on fewer is no decimal mark."""
_LEAST_CARRY = 0.09
"""When the digits before a mark change, those after it leap: by 0.3 of their range if unrelated, or more in a carry."""
_MOST_GROUPS = 4
"""A float holds no more, so a longer run of them is a row of readings."""
_FEWEST_COUNTED = 5
"""Lines. Fewer numbers may rise by chance."""
Sample = dict[int, str]
"""Lines by their number."""


def marks_within(sample: Sample, stated: str | None) -> tuple[str, str]:
    """Which of the comma and the space lie within numbers, and the decimal mark."""
    lines = {number: _NEVER_SPLIT.sub("#", line[:_LONGEST_SEARCHED]) for number, line in sample.items() if line.strip()}
    spaced = {number: match for number, line in lines.items() if (match := _WITH_SPACES.search(line))}
    marks = " " * _are_thousands(spaced, " ", stated)

    runs = {number: every for number, line in lines.items() if (every := list(_WITH_COMMAS.finditer(line)))}
    values = {number: np.array([parse(run[0])[:2] for run in found]) for number, found in runs.items()}
    could_be = [number for number in runs if np.isfinite(values[number]).any(axis=1).all()]
    # Titles and summaries may have other commas, but the readings between them may not.
    if not could_be or len(could_be) < sum(could_be[0] <= number <= could_be[-1] for number in runs):
        return marks, stated or "."
    found = {number: runs[number][0] for number in could_be}
    above = (line.strip() for number, line in reversed(lines.items()) if number < could_be[0])
    title = next((line for line in above if not re.search(r"^[#+-]*[\d,]|\d,\d|[:=] *\d", line)), "")
    if title.count(",") == lines[could_be[0]].count(",") and stated != ",":
        return marks, stated or "."

    may_be_grouped, may_be_decimal = np.isfinite(np.concatenate([values[each] for each in could_be])).all(axis=0)
    if may_be_grouped and _are_thousands(found, ",", stated):
        return marks + ",", "."
    is_common = len(could_be) >= _LEAST_SHARE * sum(bool(re.search(r"\d", line)) for line in lines.values())
    if may_be_decimal and is_common and (stated == "," or (not stated and _are_decimal(found, title, sample))):
        return marks + ",", ","
    return marks, stated or "."


def change_as_one(pairs: list[str]) -> bool:
    """Whether in texts such as "514,88" the digits after the last mark leap when those before it change."""
    heads, _, tails = np.transpose([pair.replace(" ", ",").rpartition(",") for pair in pairs])
    fractions = np.array([float("0." + tail.replace(".", "")) for tail in tails])
    leaps = np.abs(np.diff(fractions))[heads[1:] != heads[:-1]]
    return not len(leaps) or not np.ptp(fractions) or bool(np.median(leaps) > _LEAST_CARRY)


def _of_one_quantity(found: dict[int, re.Match[str]]) -> list[str]:
    """Those that follow the same words as the last does."""
    words = [" ".join(re.findall(r"[^\W\d]\w*", match.string[: match.start()])) for match in found.values()]
    recur = 2 * len(set(words)) <= len(words)
    return [match[0] for match, own in zip(found.values(), words, strict=True) if own == words[-1] or not recur]


def _are_thousands(found: dict[int, re.Match[str]], mark: str, stated: str | None) -> bool:
    texts = _of_one_quantity(found)
    # One that never changes is part of a banner, unless it is on many lines.
    if mark == stated or len(texts) < (2 if len(set(texts)) > 1 else _FEWEST_COUNTED):
        return False
    if any(text.count(mark) > _MOST_GROUPS for text in texts) or not change_as_one(texts):
        return False
    if stated:
        return True
    number, match = next(iter(found.items()))
    decimal = "," if mark == " " and "," in match[0] else "."
    doubt = f"Line {number} has {match[0]!r}, where the {mark!r} could set off thousands. "
    doubt += f"If it does, give --decimal {decimal} to read one number."
    if mark == "," and np.isfinite(parse(match[0])[1]):
        doubt += " If it sets off decimals, give --decimal , instead."
    if re.search("[:=>]", match.string):
        raise ValueError(f"{doubt} If it parts two numbers, pick them out with --pattern.")
    raise ValueError(f"{doubt} If it parts two numbers, give --sep {mark.strip() or 'space'} instead.")


def _are_decimal(found: dict[int, re.Match[str]], title: str, sample: Sample) -> bool:
    texts = _of_one_quantity(found)
    last = found[max(found)]
    before, after = last.string[: last.start()].rstrip("+-−"), last.string[last.end() :]
    if before.endswith((",", "(", "[")) or re.match(r",(?!\s|$|[^\d,]+[:=])", after):
        return False
    heads = np.array([int(re.sub(r"\.|,.*", "", match[0])) for match in found.values()])
    counts_up = len(heads) >= _FEWEST_COUNTED and (np.diff(heads) > 0).all()
    ends_a_label = before[-1:].isalpha() and (counts_up or take_turns(heads))
    is_keyed = not ends_a_label and bool(re.search(r"([:=>]\s*|[^\W\d] ?)$", before))
    has_unit = bool(re.match(rf" ?{UNIT}", after))
    if _WITH_COMMAS.search(after) or re.search(r"[;\t]", last.string.strip()) or (is_keyed and has_unit):
        return True

    has_one_name = bool(re.fullmatch(r"[^\s,]+|[^,]*[(\[][^,]*", title)) and not _BANNER.search(title)
    # Few programs write a reading as 05.
    is_padded = any(re.search(r",0\d", text) for text in texts)
    is_one = is_padded or ((has_one_name or has_unit) and change_as_one(texts))
    if is_one and not counts_up and not is_keyed:
        return True
    # A label may end in a digit, and a first column may count the rows. One name may also stand over both columns.
    are_cells = "," in title or ends_a_label or (counts_up and not has_one_name)
    if (is_keyed and not change_as_one(texts)) or (are_cells and not is_keyed):
        return False
    doubt = f"Line {min(found)}, {sample[min(found)].strip()[:40]!r}, could be one number or two."
    raise ValueError(f"{doubt} Give --decimal , for one or {'--decimal .' if is_keyed else '--sep ,'} for two.")
