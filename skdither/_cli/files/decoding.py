"""From bytes to text: the encoding, line ends, colour codes, and binary data that is no text at all."""

import codecs
import re

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_WIDE_ENCODINGS = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_N_LOOKED_AT = 2000
_FEWEST_BYTES = 40
_PLAIN_CHARACTER = re.compile(r"[ -~\t\r\n]")
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19\x1c\x1d]")
_MOST_SPOILT = 0.1
"""A serial port gives a few bytes of noise as it starts. With a greater share than this, the file is not text."""
# The escape may have been spelt out, or dropped, by the program that saved the log. "[5m]" may be a length.
_ESCAPE = r"(?:\x1b|␛|\^\[|#033|\\(?:033|x1[bB]|e|u001[bB]))"
_COLOUR = re.compile(rf"{_ESCAPE}(?:\[[\d;:]*[mK]|\(B)|\[(?:[01];[349]\d|0)m(?!\])")
_BINARY = (
    "This is binary data, not text. If it holds raw samples, convert it in Python, with their type in place of int16: "
    'numpy.save("readings.npy", numpy.fromfile(path, "int16"))'
)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with plain line ends and no colours."""
    marked = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    encoding = encoding or marked or _wide_encoding(data[:_N_LOOKED_AT])
    if encoding is None and _is_binary(data):
        raise ValueError(_BINARY)
    text = _as_text(data, encoding, notes).replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        text = _without_noise(text, notes)
    if "\r" in text:
        text = text.replace("\r\n", "\n") if text.count("\r") == text.count("\r\n") else re.sub(r"\r+\n|\r", "\n", text)
    return _COLOUR.sub("", text) if "[" in text and "m" in text else text


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, if that gives lines of mostly plain characters. Raw samples have zeros too."""
    if b"\0" not in start:
        return None
    for encoding in _WIDE_ENCODINGS:
        text = start.decode(encoding, errors="replace").rstrip("\0")
        is_plain = len(_PLAIN_CHARACTER.findall(text)) > len(text) / 2
        if is_plain and re.search(r"\d[\s,;]|[\s,;]\d", text):
            return encoding
    return None


def _is_binary(data: bytes) -> bool:
    """Judged by the middle, as noise comes at the start. Samples may look like letters, but not like numbers."""
    start = max(len(data) - _N_LOOKED_AT, 0) // 2
    middle = data[start : start + _N_LOOKED_AT]
    has_controls = len(_CONTROL_BYTE.findall(middle)) > _MOST_SPOILT * len(middle)
    n_invalid = middle.decode(errors="replace").count("\ufffd")
    is_unbroken = bool(middle.strip()) and not re.search(rb"\d[\s,;|]|[\s,;|]\d", middle)
    # The upper bytes of steady 16-bit samples hardly change.
    has_steady_bytes = len(middle) > _FEWEST_BYTES and min(len(set(middle[::2])), len(set(middle[1::2]))) <= 2
    return has_controls or (is_unbroken and (has_steady_bytes or n_invalid > _MOST_SPOILT * len(middle)))


def _as_text(data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        # An incremental decoder holds back a character that the end of the file cuts in two.
        return codecs.getincrementaldecoder(encoding or "utf-8")().decode(data)
    except (LookupError, AssertionError) as error:
        raise ValueError(f"--encoding {encoding!r} is not known. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(f"Line {line} is not {encoding} text. Name the right --encoding.") from error
    # Digits are the same in every code page, so a wrong guess can only garble a label.
    text = data.decode("utf-8", errors="replace")
    n_beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if n_beyond_ascii > 2 * text.count("\ufffd"):
        notes.append(f"Line {line} has a byte that is not UTF-8, which is read as a replacement character.")
        return text
    notes.append(f"Line {line} is not UTF-8, so the file is read as cp1252; --encoding overrides.")
    return data.decode("cp1252", errors="replace")


def _without_noise(text: str, notes: list[str]) -> str:
    """Blank the lines that have a zero byte."""
    line = text.count("\n", 0, text.index("\0")) + 1
    kept, n_spoilt = re.subn(r"(?m)^[^\n\0]*\0.*", "", text)
    if n_spoilt > _MOST_SPOILT * kept.count("\n") or len(kept) < len(text) / 2:
        raise ValueError(_BINARY)
    more = f" and {n_spoilt - 1:,} more" if n_spoilt > 1 else ""
    notes.append(f"Left out line {line}{more}: binary data.")
    return kept
