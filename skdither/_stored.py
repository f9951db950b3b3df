"""Where stored objects find their classes, and how their state is brought up to date.

A pickle names each class by a module. That is ``skdither`` for a public class and this module for any other, wherever
the class is defined. Format versions 1 to 4 named the defining module, so each of those that has gone is made up here
when a pickle asks for it.

A class that may be pickled derives from ``Stored``. Its ``__module__`` is then not the file that defines it, so
``inspect.getsource`` does not find it.

    If you                                          Then
    move a private stored class                     change its line in ``_HOMES``
    take a class out of a module in _OLD_MODULES    rename that module too, since one that exists is not made up
    change what a class stores                      add to its migration, which fills in what older states lack
    rename a field of ``Instrument``                migrate ``_step``, in which an estimator keeps those it inferred
    change the fields of ``Ambient``                migrate ``_held``, in which a burst's estimator keeps them

``tests/released`` has the pickles, signatures, options and columns of each version, which ``record.py`` there makes.
Versions 1 to 4 are the commits 94dd34a, 670560d, 032c179 and bb8e899.

The package imports this before anything else, so it must load nothing heavy.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any, ClassVar

import skdither

State = dict[str, Any]

_HOMES = {
    "Flags": "_checks.flags",
    "Groups": "_readings.quantities",
    "Labels": "_readings.labels",
    "Memory": "_models.loop",
    "Quantized": "_estimators.quantizer",
    "Tracker": "_models.loop",
    "_AstropyName": "_readings.units",
}
"""Where each private class that is stored lies today."""

_OLD_MODULES = {
    "_estimators.auto": ["AutoDitherEstimator"],
    "_estimators.checks": ["ReadingsWarning"],
    "_estimators.conventional": ["MeanEstimator", "MidrangeEstimator", "QuantizedMeanEstimator"],
    "_estimators.flags": ["Flags"],
    "_estimators.generalized": ["AlphaTrimmedEstimator", "GGMLEstimator", "NearlyBestEstimator", "NonlinearEstimator"],
    "_estimators.likelihood": ["DitheredMLEstimator", "QuantizedMLEstimator"],
    "_estimators.posterior": ["PosteriorMeanEstimator"],
    "_estimators.quantizer": ["DitheredQuantizer", "Quantized"],
    "_estimators.recovery": ["recovery_score"],
    "_estimators.regressor": ["QuantizedRegressor"],
    "_kernels.tracker": ["Tracker"],
    "_posterior.checks.flags": ["Flags"],
    "_posterior.flags": ["Flags"],
    "_posterior.memory": ["Memory"],
    "_posterior.models.loop.memory": ["Memory"],
    "_posterior.models.loop.tracker": ["Tracker"],
    "_posterior.models.memory": ["Memory"],
    "_posterior.models.tracker": ["Tracker"],
    "_posterior.tracker": ["Tracker"],
    "_readings.cautions": ["ReadingsWarning"],
    "_readings.containers.labels": ["Labels"],
    "_readings.containers.units": ["_AstropyName"],
    "_readings.core.cautions": ["ReadingsWarning"],
    "_readings.labels": ["Labels"],
    "_readings.quantities": ["Groups"],
    "_readings.tables.quantities": ["Groups"],
    "_readings.units": ["_AstropyName"],
    "_workflows.adaptive": ["AdaptiveDither"],
    "_workflows.advice": ["Advice"],
    "_workflows.result": ["Estimate"],
    "_workflows.smoothing": ["Curve"],
}
"""What versions 1 to 4 stored under each module. Any of these may go, but one that stays must keep its names."""


class Stored:
    """The base of every class that may be found in a pickle."""

    __slots__ = ()
    _defined_in: ClassVar[str]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if _is_ours(cls):
            cls._defined_in = cls.__module__
            cls.__module__ = __name__ if cls.__name__ in _HOMES else skdither.__name__

    def __setstate__(self, state: Any, /) -> None:
        for cls in filter(_is_ours, type(self).__mro__):
            if cls.__name__ in _MIGRATIONS:
                state = _MIGRATIONS[cls.__name__](state)
        for name, value in state.items():
            # Some of the classes are frozen.
            object.__setattr__(self, name, value)


def _is_ours(cls: type) -> bool:
    """A user's subclass keeps its own module, and may share a name with one of ours."""
    return cls.__module__.partition(".")[0] == skdither.__name__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _find(name)


def _find(name: str) -> Any:
    return getattr(import_module(f"skdither.{_HOMES[name]}") if name in _HOMES else skdither, name)


class _OldModules:
    """An importer that is asked last, so only for modules that do not exist. It also makes up their folders."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if any(f"skdither.{old}.".startswith(f"{fullname}.") for old in _OLD_MODULES):
            return ModuleSpec(fullname, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary module will do."""

    def exec_module(self, module: ModuleType) -> None:
        for name in _OLD_MODULES.get(module.__name__.removeprefix("skdither."), []):
            setattr(module, name, _find(name))


def open_old_modules() -> None:
    sys.meta_path.append(_OldModules())


# The migrations. Each takes the state of any version, today's too, and fills in what that version did not have.


def _location_estimator(state: State) -> State:
    added: State = {"rounding": "nearest"}
    if "location_" in state and "delta_" not in state:
        added["delta_"] = _step_as_given(state)
    return added | state


def _step_as_given(state: State) -> Any:
    """Up to version 4 an estimator had no ``delta_``, and never inferred its step."""
    import numpy as np

    from skdither._estimators import fitted_labels
    from skdither._readings import check_instrument

    labels = fitted_labels(SimpleNamespace(**{"_columns": None, "_unit": None} | state))
    try:
        delta = check_instrument(labels, state["delta"], edges=state.get("edges")).delta
    except ValueError:
        # It was set anew after the fit, and does not suit those columns.
        delta = np.asarray(np.nan)
    return np.full(labels.shape, delta)


def _posterior_mean(state: State) -> State:
    import numpy as np

    # Version 1 took the readings to be independent, and versions 1 and 2 the noise to be Gaussian.
    added: State = {"correlation": "none", "edges": None, "noise": "gaussian", "period": None, "dither_gain": 1.0}
    if "location_" in state:
        n = len(state["location_"])
        added |= {"n_outliers_": np.zeros(n, np.int64), "n_effective_": np.full(n, np.nan), "dither_gain_": np.ones(n)}
        added["sigma_interval_"] = np.full((n, 2), np.nan)
    if state.get("edges") is not None and isinstance(state["delta"], float) and state["delta"] == 1:
        # Up to version 4 that was the default, which gave way to the edges.
        state = state | {"delta": None}
    return added | state


def _quantizer(state: State) -> State:
    return {"edges": None, "axis": 0} | state


def _regressor(state: State) -> State:
    import numpy as np

    from skdither._readings import unit_of

    if "coef_" not in state:
        return state
    # Up to version 3, the features' units, zones and labels were not kept.
    added: State = {"_feature_units": {}, "_zones": {}, "_columns": None}
    if "delta_" not in state:
        # Version 2 took dates as ticks of their own unit, so its coefficients still need them so.
        delta = state["delta"] if unit_of(state["delta"]) is None else np.nan
        added |= {"delta_": float(np.ravel(delta)[0]), "_time_kinds": None, "_unit": None}
    return added | state


def _estimate(state: State) -> State:
    count = state["n_readings"]
    # Version 1 kept every reading, and took them to be independent.
    added = {"n_outliers": 0 * count, "n_effective": 1.0 * count, "dither_gain": 0 * count + 1.0}
    return added | {name: float("nan") * state["sigma"] for name in ("sigma_low", "sigma_high")} | state


def _curve(state: State) -> State:
    if "rate" in state:
        return state
    no_rate = {name: float("nan") * state["value"] for name in ("rate", "rate_low", "rate_high")}
    return no_rate | {"_axis": 0, "_groups": None} | state


def _flags(state: State) -> State:
    """Every version stores whole sentences."""
    import numpy as np

    low, high = state.get("good_range", (-np.inf, np.inf))
    facts = {"good_low": np.array([low]), "good_high": np.array([high])}
    return {"_advice": state["_advice"], "_facts": facts, "_row": 0}


def _adaptive_dither(state: State) -> State:
    import numpy as np

    if "_limits" in state:
        return state
    # Version 1's tracker had the same memory, from which the rest follows.
    old = state["_tracker"]
    n = len(state["_delta"])
    memory = _find("Memory")(old.points, old.weights, np.zeros(old.points.shape, np.int8))
    return state | {
        "_tracker": _find("Tracker").start(n, state["_ratio"], memory),
        "_labels": _find("Labels")((n,)),
        "_limits": (np.full(n, -np.inf), np.full(n, np.inf)),
        "_code_changed": (np.abs(old.points * (old.weights > 0)) > 0.5).any(axis=1),
    }


_MIGRATIONS: dict[str, Callable[[State], State]] = {
    "AdaptiveDither": _adaptive_dither,
    "Curve": _curve,
    "DitheredQuantizer": _quantizer,
    "Estimate": _estimate,
    "Flags": _flags,
    "LocationEstimator": _location_estimator,
    "PosteriorMeanEstimator": _posterior_mean,
    "QuantizedRegressor": _regressor,
}
