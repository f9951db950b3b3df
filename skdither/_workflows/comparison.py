"""``compare``: the paper's Monte Carlo experiment, on any estimators."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import clone

from skdither import theory
from skdither._estimators import (
    ESTIMATORS,
    MADE_FOR_PLAIN,
    USUAL_DITHER,
    AutoDitherEstimator,
    DitheredQuantizer,
    as_estimator,
    fitted_attribute,
    flatten,
    tell,
)
from skdither._kernels import DITHERS, SUBTRACTIVE, draw_dither, quantize
from skdither._readings import ReadingsWarning, check_count, check_n_jobs, check_number, make_generator, progress_bar
from skdither._types import Array, Seed
from skdither.theory import at_least, one_of

_READINGS_PER_BATCH = 2**19
_MOST_TRIALS_PER_BATCH = 5_000
_BATCHES_PER_WORKER = 8


def compare(
    estimators: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    ratios: ArrayLike,
    n_readings: ArrayLike,
    n_trials: int = 20_000,
    dither: str | None = "uniform",
    inform: bool = True,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Measure estimators on simulated readings, with the truth uniform over a step.

    All see the same signal, each in steps of its own ``delta``. Those made for plain readings (Q and QML) see it
    without the subtractive dither. Trials run in batches, so memory does not grow with their number.

    Parameters
    ----------
    estimators : list or dict, optional
        Objects with ``fit(X)`` and ``location_``, or short names such as ``"alpha"``; by default all of ours. A
        Pipeline may end in one. If it begins with a :class:`DitheredQuantizer`, that takes the place of ``dither``.
    ratios : float or array-like
        The values of σ/Δ.
    n_readings : int or array-like
        The numbers of readings.
    n_trials : int, default=20_000
        Trials for each ratio and count.
    dither : {"uniform", "stratified", "gaussian", None}, default="uniform"
        As in :class:`DitheredQuantizer`. Gaussian dither brings σ/Δ up to :func:`skdither.theory.xi2`.
    inform : bool, default=True
        Whether to fill in what each estimator leaves open: a ``sigma`` or ``delta`` of None with the truth, and a
        default ``rounding`` with its quantizer's. False runs them as they are, and without a quantizer on a step of 1.
    random_state : int, RandomState, Generator or None, default=None
        With a seed, the result (but for ``seconds``) is the same for any ``n_jobs``.
    n_jobs : int or None, default=None
        Batches at a time, as in joblib. They run on threads, or on the backend that
        ``joblib.parallel_config`` selects, such as a Dask cluster.
    progress : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        A row for each ``estimator``, ``ratio`` and ``n_readings``, with ``nmse`` (the mean squared error in
        squared steps), its standard error ``nmse_se``, ``bias``, and the ``seconds`` spent in ``fit``.

    Examples
    --------
    >>> table = compare(["mean", "midrange", "alpha"], ratios=0.04, n_readings=125, n_trials=2000, random_state=0)
    >>> table.loc[table["nmse"].idxmin(), "estimator"]
    'alpha'
    """
    named = _name(estimators)
    one_of("dither", dither, DITHERS)
    check_n_jobs(n_jobs)
    n_trials = check_count("n_trials", n_trials, least=2)
    counts = [check_count("n_readings", n) for n in at_least("n_readings", n_readings, 1).ravel()]
    cells = list(product(at_least("ratios", ratios, 0).ravel().tolist(), counts))
    if not cells:
        raise ValueError("ratios and n_readings each need at least one value.")
    entropy = make_generator(random_state).integers(2**63, size=2).tolist()

    totals = np.zeros((len(cells), len(named), 4))
    batches = _batches(cells, n_trials)
    with (
        warnings.catch_warnings(),
        Parallel(n_jobs, prefer="threads") as parallel,
        progress_bar(progress, len(cells) * n_trials, "trials") as advance,
    ):
        # Plain readings are here on purpose.
        warnings.simplefilter("ignore", ReadingsWarning)
        while wave := list(islice(batches, _BATCHES_PER_WORKER * effective_n_jobs(n_jobs))):
            results = parallel(
                delayed(_run_batch)(list(named.values()), *cells[cell], size, dither, inform, [*entropy, cell, start])
                for cell, start, size in wave
            )
            for (cell, _, size), sums in zip(wave, results, strict=True):
                totals[cell] += sums
                if advance is not None:
                    advance(size)

    bias, nmse, fourth, seconds = totals.transpose(2, 1, 0).reshape(4, -1) / n_trials
    table = pd.DataFrame(
        [(name, *cell) for name in named for cell in cells], columns=["estimator", "ratio", "n_readings"]
    )
    nmse_se = np.sqrt(np.maximum(fourth - nmse**2, 0) / (n_trials - 1))
    return table.assign(nmse=nmse, nmse_se=nmse_se, bias=bias, seconds=seconds * n_trials)


def _name(estimators: Any) -> dict[str, Any]:
    if estimators is None:
        estimators = list(ESTIMATORS)
    if isinstance(estimators, str) or hasattr(estimators, "fit"):
        estimators = [estimators]
    if not isinstance(estimators, Mapping):
        estimators = list(estimators)
        names = [each if isinstance(each, str) else _label(each) for each in estimators]
        labels = [
            name if names.count(name) == 1 else f"{name}-{names[: i + 1].count(name)}" for i, name in enumerate(names)
        ]
        estimators = dict(zip(labels, estimators, strict=True))
    named = {label: as_estimator("estimators", each) for label, each in estimators.items()}
    if not named:
        raise ValueError("estimators is empty. Give at least one, or None for all.")
    return named


def _label(candidate: Any) -> str:
    quantizer, estimator = _ends(candidate)
    return type(estimator).__name__ + ("" if quantizer is None else f", dither={quantizer.dither}")


def _ends(candidate: Any) -> tuple[DitheredQuantizer | None, Any]:
    """The quantizer that it begins with, if any, and the estimator that it ends in."""
    *steps, estimator = flatten(candidate)
    return steps[0] if steps and isinstance(steps[0], DitheredQuantizer) else None, estimator


def _batches(cells: list[tuple[float, int]], n_trials: int) -> Iterator[tuple[int, int, int]]:
    """The cell, first trial and size of each batch."""
    for cell, (_, n) in enumerate(cells):
        size = int(np.clip(_READINGS_PER_BATCH // n, 1, _MOST_TRIALS_PER_BATCH))
        for start in range(0, n_trials, size):
            yield cell, start, min(size, n_trials - start)


def _run_batch(
    candidates: list[Any], ratio: float, n: int, size: int, dither: str | None, inform: bool, seed: list[int]
) -> Array:
    """For each candidate, the sums of its errors to the powers 1, 2 and 4, and its time."""
    generator = np.random.default_rng(seed)
    truth = generator.uniform(-0.5, 0.5, size)
    signal = truth + ratio * generator.standard_normal((n, size))
    added = draw_dither(dither, np.ones(signal.shape, dtype=bool), generator)
    if dither in SUBTRACTIVE:
        total = ratio
        dithered, plain = quantize(signal + added) - added, quantize(signal)
    else:
        total = max(ratio, float(theory.xi2(n))) if dither else ratio
        dithered = plain = quantize(signal + added * np.sqrt(total**2 - ratio**2))
    quantizers_seed = int(generator.integers(2**63))

    sums = np.empty((len(candidates), 4))
    for index, template in enumerate(candidates):
        candidate = clone(template, safe=False)
        quantizer, estimator = _ends(candidate)
        if quantizer is not None:
            quantizer.set_params(random_state=quantizers_seed)
            converter = _Converter.of(quantizer, ratio)
            inputs = converter.delta * signal
        else:
            converter = _Converter.that_suits(estimator if inform else None, total)
            inputs = converter.logged(plain if _wants_plain(estimator) else dithered)
        if inform:
            tell(estimator, **converter.left_open_by(estimator))

        start = time.perf_counter()
        candidate.fit(inputs)
        seconds = time.perf_counter() - start
        location = fitted_attribute(_ends(candidate)[1], "location", size)
        error = location / converter.delta - truth
        sums[index] = error.sum(), (error**2).sum(), (error**4).sum(), seconds
    return sums


def _wants_plain(estimator: Any) -> bool:
    is_told_plain = isinstance(estimator, AutoDitherEstimator) and not estimator.dithered
    return isinstance(estimator, MADE_FOR_PLAIN) or is_told_plain


class _Converter(NamedTuple):
    """The true settings of one candidate's estimator."""

    delta: float
    sigma: float
    rounding: str

    @classmethod
    def of(cls, quantizer: DitheredQuantizer, ratio: float) -> _Converter:
        delta = check_number("In compare, a quantizer's delta", quantizer.delta)
        added = 0.0
        if quantizer.dither == "gaussian":
            given = quantizer.dither_sigma
            added = USUAL_DITHER * delta if given is None else check_number("In compare, dither_sigma", given)
        return cls(delta, float(np.hypot(ratio * delta, added)), quantizer.rounding)

    @classmethod
    def that_suits(cls, estimator: Any, ratio: float) -> _Converter:
        given = getattr(estimator, "delta", None)
        delta = 1.0 if given is None else check_number("In compare, an estimator's delta", given)
        return cls(delta, ratio * delta, getattr(estimator, "rounding", "nearest"))

    def logged(self, steps: Array) -> Array:
        """A new array, as another's estimator might sort its input in place."""
        return self.delta * (steps - 0.5 if self.rounding == "floor" else steps)

    def left_open_by(self, estimator: Any) -> dict[str, Any]:
        is_open = {
            "delta": getattr(estimator, "delta", None) is None,
            "sigma": getattr(estimator, "sigma", None) is None,
            "rounding": getattr(estimator, "rounding", None) == "nearest",
        }
        return {name: setting for name, setting in self._asdict().items() if is_open[name]}
