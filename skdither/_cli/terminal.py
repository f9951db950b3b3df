"""Users' text on its way to a terminal. Nothing here imports more than the standard library."""

import unicodedata


def printable(text: object) -> str:
    """Text from a file with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else repr(char)[1:-1] for char in str(text)
    )
