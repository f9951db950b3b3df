"""Adaptive quadrature for a constant: the slowest way, and the only one that takes any column.

Read ``quadrature`` first. It describes each column as a ``sample``, with fewer points after ``condensing``. For each σ
it integrates one of the ``slices`` over μ, and the posterior is their ``mixture``.
"""
