"""Where pickles of format version 2 look for ``Memory``."""

from skdither._posterior.models.memory import Memory as Memory
