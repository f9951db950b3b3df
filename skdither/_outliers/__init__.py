"""Which readings to set aside. Lengths are in steps.

Two mechanisms decide it. A few readings are outliers if `gaps` part them from the rest, and many if they are the level
`background` under a pulse. `screening` runs both. `error_codes` and `residuals` serve values that move.
"""

from skdither._outliers.background import Background, Pulse, find_pulse, find_pulse_of_frame, gate_of
from skdither._outliers.error_codes import along_a_path
from skdither._outliers.gaps import FALSE_ALARM, LIKE_SIZE, find_gaps
from skdither._outliers.residuals import outliers_about, robust_residuals, too_far_to_fit
from skdither._outliers.screening import (
    BACKGROUND_SHARE,
    LEAST_EXTENT,
    OUTLIER_SPAN,
    Outliers,
    Screening,
    is_a_movement,
    near_a_pile,
    screen,
    screen_with_share,
    spared,
)
