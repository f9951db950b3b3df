"""What the name of a column says of it."""

import re


def words(name: str) -> list[str]:
    """The whole words of a name such as ``validated_mm`` or ``SampleTime``."""
    return re.findall(r"[^\W\d_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


STAMPS = {*words("timestamp timestamps stamp date datum datetime epoch")}
_TIMES = STAMPS | {*words("time times zeit uhrzeit tiempo tempo tijd uptime elapsed millis micros")}
_TIME_UNITS = {*words("t ts s ms us µs ns sec secs second seconds min minute minutes h hour hours day days")}
_COUNTERS = {*words("# no nr num id idx index row seq tick ticks sample frame counter number trial run record scan")}
_LABVIEW_TIME = re.compile(r"X_Value( \(\d+\))?")


def names_a_time(name: str) -> bool:
    """A unit says so only by itself, as m/s is a speed. T, H and S2 may be a temperature, a humidity and a sensor."""
    found = set(words(name))
    is_unit = bool(found) and found <= _TIME_UNITS and not re.search(r"(?i)^[th]$|\d", name)
    return bool(_TIMES & found or is_unit or _LABVIEW_TIME.fullmatch(name))


def names_an_index(name: str) -> bool:
    """In "sample temperature" it is the last word that says what the column holds."""
    return names_a_time(name) or name.lower() in ("n", "i", "k", "count") or bool(_COUNTERS & {*words(name)[-1:]})
