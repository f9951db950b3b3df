"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Fields: TypeAlias = dict[str, Array]
"""Named results, one value per column."""
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
