"""Text that is neither a table nor a log, and so needs ``--pattern``."""

import re
from typing import NamedTuple

_N_LOOKED_AT = 20_000


class _Format(NamedTuple):
    kind: str
    sign: str
    """A regular expression that gives it away."""
    readings: str
    pattern: str
    """One that picks out those readings."""


# The numbers in each would pass for a table or a log.
_FORMATS = (
    _Format("a 1-Wire thermometer's log", r"(?m)crc=\w\w (YES|NO)$", "its temperatures", r"YES\n.*t=(-?\d+)"),
    _Format("NMEA", r"(?m)\$[A-Z]{4,6},.*\*[\dA-F]{2}$", "altitudes in GGA sentences", r"GGA,(?:[^,]*,){8}([^,]*),M"),
    _Format("XML", r"\A\s*<(\?xml|!(?i:doctype)|[A-Za-z][^<>]*>\s*<)", "elements named ele", r"<ele>(.*?)</ele>"),
    _Format(
        "an array in source code",
        r"\w \w+ ?\[\w*\][\w ]*=\s*\{\s*[-+.\d][^\s,]*, *[-+.\d]",
        "all its numbers",
        r"[{,]\s*([-+.\d][^\s,}]*)",
    ),
)


def refuse_other_formats(text: str) -> None:
    for kind, sign, readings, pattern in _FORMATS:
        if re.search(sign, text[:_N_LOOKED_AT]):
            cure = f"Pick out the readings with a regular expression. For {readings}, give --pattern '{pattern}'"
            raise ValueError(f"This is {kind}. {cure}")
