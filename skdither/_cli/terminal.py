"""Text on its way to a terminal. Nothing here imports more than the standard library."""

import re
from unicodedata import category


def printable(text: object) -> str:
    """Text from a file with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(each if each.isprintable() or category(each) == "Zs" else repr(each)[1:-1] for each in str(text))


def as_options(advice: str) -> str:
    """The library's advice names arguments, which are options here."""
    advice = re.sub(r"(?<=ive )limits=\((\S+), (\S+)\)", r"--limits \1 \2", advice)
    advice = re.sub(r"(?<=pass )counter(=True)?", "--counter", advice)
    arguments = "delta|sigma|noise|period|limits|outliers|dither_gain|dither"
    named = rf'\b([Gg]ive|[Pp]ass) ({arguments})\b(?:="?([-+\w.]*\w)"?)?'
    return re.sub(named, lambda match: f"{match[1]} --{match[2].replace('_', '-')} {match[3] or ''}".rstrip(), advice)
