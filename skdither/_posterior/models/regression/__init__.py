"""The model of a value that is linear in some features. See "The regressor" in docs/method.md.

Read ``model`` first. It makes the features an orthonormal ``design``, and ``fitting`` gives the posterior on that.
``sandwich`` widens its covariance, for which it needs the rows' ``order``.
"""
