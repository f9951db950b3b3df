"""Which readings to set aside. Lengths are in steps.

Two mechanisms decide it. A few readings are outliers if `gaps` part them from the rest, and many if they are the level
`background` under a pulse. `screening` runs both. `error_codes`, `context` and `residuals` serve values that move.
"""

from skdither._outliers.background import Background, Cluster, Pulse, find_pulse, find_pulse_of_frame, gate_of
from skdither._outliers.context import is_a_movement, near_a_pile
from skdither._outliers.error_codes import along_a_path
from skdither._outliers.gaps import FALSE_ALARM, LIKE_SIZE, find_gaps
from skdither._outliers.residuals import outliers_about, robust_residuals, too_far_to_fit
from skdither._outliers.screening import (
    BACKGROUND_SHARE,
    LEAST_EXTENT,
    OUTLIER_SPAN,
    Outliers,
    Screening,
    screen,
    screen_with_share,
    spared,
)

__all__ = [
    "BACKGROUND_SHARE",
    "FALSE_ALARM",
    "LEAST_EXTENT",
    "LIKE_SIZE",
    "OUTLIER_SPAN",
    "Background",
    "Cluster",
    "Outliers",
    "Pulse",
    "Screening",
    "along_a_path",
    "find_gaps",
    "find_pulse",
    "find_pulse_of_frame",
    "gate_of",
    "is_a_movement",
    "near_a_pile",
    "outliers_about",
    "robust_residuals",
    "screen",
    "screen_with_share",
    "spared",
    "too_far_to_fit",
]
