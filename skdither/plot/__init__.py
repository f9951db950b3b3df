"""Figures. Each function draws on ``ax``, or on a new figure, and returns the Axes."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, from the extra 'plot'. In skdither's source folder, run: pip install '.[plot]'"
    ) from error

from skdither.plot._converters import nonlinearity
from skdither.plot._curves import curve
from skdither.plot._errors import nmse_vs_count, nmse_vs_ratio, regime_map
from skdither.plot._logs import fit, stability
from skdither.plot._readings import noise_density, weights

__all__ = [
    "curve",
    "fit",
    "nmse_vs_count",
    "nmse_vs_ratio",
    "noise_density",
    "nonlinearity",
    "regime_map",
    "stability",
    "weights",
]
