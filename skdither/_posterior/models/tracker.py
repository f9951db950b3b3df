"""Where pickles of format version 3 look for ``Tracker``."""

from skdither._posterior.models.loop.tracker import Tracker as Tracker
