"""The model of a steady value, which serves ``estimate``. See "The posterior" in docs/method.md.

Read ``model`` first. It may learn each column's dither ``gain``, and what the whole ``frame`` shares: the ``ambient``
background and, by ``pooling``, σ. Then its ``kernel`` fits the columns, a block at a time, and ``robust`` does
so among outliers.
"""
