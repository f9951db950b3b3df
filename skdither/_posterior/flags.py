"""Where pickles of format version 2 look for ``Flags``."""

from skdither._posterior.checks.flags import Flags as Flags
