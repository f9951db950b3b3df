"""Columns of hexadecimal numbers, which may lack their 0x, or be signed."""

import re

from skdither._types import Array

_UNSIGNED = re.compile(r"0[xX][\da-fA-F]{1,16}")
_BITS_IN_DIGIT = 4
_MOST_EXACT_BITS = 32
"""Wider numbers near the top of their range lose digits as floats, so --period cannot help them."""


def is_bare(texts: Array) -> bool:
    """19A beside 199 is no current, and 1E3 no thousand. One same letter after every number is a unit."""
    if not all(re.fullmatch(r"[\da-fA-F]{1,8}", text) for text in texts):
        return False
    letters = {text.lstrip("0123456789") for text in texts}
    return len(letters) > 1 or any(re.search(r"\d", each) for each in letters)


def doubt_about_sign(texts: Array, name: str) -> list[str]:
    """A note, if some have their top bit set. In two's complement those are negative, and nothing in them says so."""
    written = [text for text in texts if _UNSIGNED.fullmatch(text)]
    values = [int(text, 16) for text in written]
    n_bits = max(values, default=0).bit_length()
    period = 2**n_bits
    # Readings on both sides of the middle are unsigned: signed, they would leap from one end to the other.
    if n_bits < 2 * _BITS_IN_DIGIT or any(period / 4 <= value < period / 2 for value in values):
        return []
    fills_its_digits = n_bits == _BITS_IN_DIGIT * (max(map(len, written)) - len("0x"))
    is_at_both_ends = min(values) < period / 4 and max(values) > 3 * period / 4
    if not (fills_its_digits or is_at_both_ends):
        return []
    cure = "write them in decimal"
    if n_bits <= _MOST_EXACT_BITS:
        cure += f", or give --period {period} and take {period} from any result over {period // 2}"
    doubt = f"Column {name!r} has numbers from 0x{period // 2:X} up, which were read as unsigned."
    return [f"{doubt} If they are signed, {cure}."]
