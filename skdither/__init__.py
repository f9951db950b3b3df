"""Recover a value far below one quantizer step from repeated noisy readings."""

import lazy_loader as _lazy_loader

from skdither import _stored

__version__ = "0.4.0"

# The names are listed in __init__.pyi. Each loads on first use, so that the command line starts quickly.
__getattr__, _, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("plot", "theory")]

_stored.open_old_modules()


def __dir__() -> list[str]:
    """Without ``plot``, which needs an extra."""
    return sorted([*__all__, "theory", "__version__"])
