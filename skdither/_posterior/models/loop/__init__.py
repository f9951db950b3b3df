"""The model of a closed loop, which serves ``AdaptiveDither``. See "The closed loop" in docs/method.md.

The ``tracker`` steers, and fills a ``memory`` of fixed size. From that, ``model`` makes the estimate.
"""
