"""Where pickles of format version 1 look for ``Flags``."""

from skdither._posterior.checks.flags import Flags as Flags
