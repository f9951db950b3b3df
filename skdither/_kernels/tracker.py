"""Where pickles of format version 1 look for the closed loop's state."""


class Tracker:
    """Holds the pickled fields until ``AdaptiveDither`` has converted them."""
