"""Where pickles of format version 2 look for ``Tracker``."""

from skdither._posterior.models.loop.tracker import Tracker as Tracker
