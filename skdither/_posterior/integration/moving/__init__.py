"""The posterior of a value that moves, by expectation ``propagation``.

``coefficients`` serves a regression. ``splines`` serves a curve, with the smoother in ``kalman``.
"""
