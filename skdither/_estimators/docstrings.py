"""Documentation that several estimators share, put in place of a marker in braces."""

import inspect

_SECTIONS = {
    "shaped": """\
Parameters
----------
shape : float, array-like of shape (n_features,) or None, default=None
    The generalized Gaussian's shape p, from 2 to infinity. None means :func:`skdither.theory.gg_shape` of σ/Δ.
    If it is given, σ is not estimated, and ``sigma_`` is NaN unless ``sigma`` is a number.
{shared parameters}

Attributes
----------
{location}
{sigma}
shape_ : ndarray of shape (n_features,)
    The shape used.""",
    "likelihood": """\
Parameters
----------
solver : {"newton", "em"}, default="newton"
    Newton's method within a bracket needs a few iterations. The paper's EM iteration needs thousands when
    σ/Δ is small. Either gives a ``ConvergenceWarning`` if it stops short of the maximum.
max_iter : int, default=10_000
    The most iterations for any column.
{shared parameters}

Attributes
----------
{location}
{sigma}
n_iter_ : ndarray of shape (n_features,)
    Iterations used.""",
    "shared parameters": """\
delta : float, array-like of shape (n_features,) or None, default=None
    The quantizer's step, in the readings' unit. Like every setting per column, a Series or dict is matched by label.
    None infers it from plain readings or raw codes. Readings on no grid get 1 if they spread widely enough for that,
    and otherwise their mean. A step that is given is used, with a warning if the readings contradict it.
sigma : float, array-like of shape (n_features,), "pooled" or None, default=None
    Standard deviation of the Gaussian noise before the quantizer. None estimates it for each column, and
    ``"pooled"`` estimates one for all the columns that do not contradict it.
rounding : {"nearest", "floor"}, default="nearest"
    ``"floor"`` is for a converter that truncates, and adds the half step that it loses.
n_jobs : int or None, default=None
    Number of threads, as in joblib.""",
    "location": """\
location_ : ndarray of shape (n_features,)
    The estimate for each column; NaN if all its readings are missing.
delta_ : ndarray of shape (n_features,)
    ``delta``, or the step that was inferred; NaN if the readings show none.""",
    "sigma": """\
sigma_ : ndarray of shape (n_features,)
    ``sigma``, or its posterior mean; NaN where the readings set it no upper limit, as a single one does.""",
}


def expand(docstring: str) -> str:
    text = inspect.cleandoc(docstring)
    for name, section in _SECTIONS.items():
        text = text.replace(f"{{{name}}}", section)
    return text
