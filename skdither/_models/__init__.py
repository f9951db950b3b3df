"""The four models: a `constant`, a `regression`, a `curve` and a closed `loop`.

Each screens its readings for outliers, integrates the posterior, and checks the answer. Lengths are in steps unless a
module says otherwise, and a ratio is σ/Δ.
"""

from skdither._models.ambient import Ambient
from skdither._models.constant import Shared, fit_constants, learn_shared
from skdither._models.curve import fit_curve
from skdither._models.loop import Tracker, summarise_loop
from skdither._models.regression import fit_linear_model, rough_residuals
