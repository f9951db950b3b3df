"""The kinds of case that `referee.py` draws. All readings are simulated.

Each module has `draw(rng)`, which mixes a case's ingredients, and `judge(case, rng)`, which gives each figure with
its bounds. The bounds allow for sampling error.
"""
