"""Where pickles of format version 1 look for ``Flags``."""

from skdither._posterior.flags import Flags as Flags
