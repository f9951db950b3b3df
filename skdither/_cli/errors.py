"""Refusals that an option can always get round. ``main`` adds that option to their message."""


class UnknownFormError(ValueError):
    """The readings cannot be found in a text. ``--pattern`` can say where they are."""


class TimesError(ValueError):
    """The times cannot be used. ``--time none`` does without them."""
