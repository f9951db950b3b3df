"""The four models, a folder each: a constant, a regression, a curve and a closed loop.

Each screens its readings, integrates the posterior and checks the answer. Start at a folder's ``model``.
"""
