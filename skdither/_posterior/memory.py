"""Where pickles of format version 2 look for ``Memory``."""

from skdither._posterior.models.loop.memory import Memory as Memory
