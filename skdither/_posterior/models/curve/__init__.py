"""The model of a value that moves, which serves ``smooth``. See "The curve" in docs/method.md.

Read ``model`` first. It takes a ``blend`` of the best fits in a ``race`` between several ``starts``. Each start is
improved by a ``search``, which learns a ``state``: the ``noise``, the ``process_noise``, the ``jumps``, the outliers,
and the ``refinement`` of the spline's cells.
"""
