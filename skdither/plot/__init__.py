"""Figures. Each function draws on ``ax``, or on a new figure, and returns the Axes."""

try:
    import matplotlib as _matplotlib
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, from the extra 'plot'. In skdither's source folder, run: pip install '.[plot]'"
    ) from error

from skdither.plot._errors import nmse_vs_count, nmse_vs_ratio, regime_map
from skdither.plot._logs import curve, fit, stability
from skdither.plot._readings import noise_density, nonlinearity, weights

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
