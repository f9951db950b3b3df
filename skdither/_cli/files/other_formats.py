"""Text that is neither a table nor a log, and so needs ``--pattern``."""

import re

_N_LOOKED_AT = 20_000
_NUMBER = r"[-+.\d][^\s,{}]*"
# Each holds numbers that would pass for a table or a log. They are named with a pattern that reads them.
_FORMATS = (
    (r"(?m)crc=\w\w (YES|NO)$", "a 1-Wire thermometer's log", "its temperatures", r"YES\n.*t=(-?\d+)"),
    (r"(?m)\$[A-Z]{4,6},.*\*[\dA-F]{2}$", "NMEA", "the altitudes in GGA sentences", r"GGA,(?:[^,]*,){8}([^,]*),M"),
    (r"\A\s*<(\?xml|!(?i:doctype)|[A-Za-z][^<>]*>\s*<)", "XML", "each element named ele", r"<ele>(.*?)</ele>"),
    (
        rf"= *\{{\s*({_NUMBER}, *){{2,}}\n\s*{_NUMBER}",
        "an array in source code",
        "its numbers",
        r"[{,]\s*([-+.\d][^\s,}]*)",
    ),
)


def refuse_other_formats(text: str) -> None:
    for sign, kind, readings, pattern in _FORMATS:
        if re.search(sign, text[:_N_LOOKED_AT]):
            cure = f"Pick out the readings with a regular expression. For {readings}, give --pattern '{pattern}'"
            raise ValueError(f"This is {kind}. {cure}")
