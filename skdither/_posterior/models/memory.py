"""Where pickles of format version 3 look for ``Memory``."""

from skdither._posterior.models.loop.memory import Memory as Memory
