"""Text on its way to a terminal. Nothing here imports more than the standard library."""

import re
import unicodedata


def printable(text: object) -> str:
    """Text from a file with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else repr(char)[1:-1] for char in str(text)
    )


def as_options(advice: str) -> str:
    """The library's advice names arguments, which are options here."""
    advice = re.sub(r"(?<=ive )limits=\((\S+), (\S+)\)", r"--limits \1 \2", advice)
    named = r'\b([Gg]ive|[Pp]ass) (delta|sigma|noise|period|limits|outliers)\b(?:="?([\w.]*\w)"?)?'
    return re.sub(named, lambda match: f"{match[1]} --{match[2]} {match[3] or ''}".rstrip(), advice)
