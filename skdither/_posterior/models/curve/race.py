"""Search from each start, and spend further stages only on the searches that could still win.

See "The curve" in docs/method.md.
"""

from skdither._posterior.models.curve import starts
from skdither._posterior.models.curve.log import Log
from skdither._posterior.models.curve.search import Search
from skdither._posterior.models.curve.state import Fit

_MOST_AT_FIRST = 3000
_THINNING = 5
"""Least squares on many plain readings follows their stairs, and the search would stay there. So a long log starts
from the curve through every fifth reading."""
_STAGES_WHEN_THINNED = 5
"""That curve is only a start, and need not settle."""
_HEAD_START = 2
"""Stages that the coarse search runs after its first, since the other starts are made from its fit."""
_HOPELESS = 10.0
_STAGES_OF_HOPE = 2
"""A search that would lag so far in merit, even if it gained so many times its last movement, would have no weight."""


def smooth_and_rough(log: Log) -> tuple[Fit, Fit]:
    """The best fit of each kind."""
    coarse = _coarse_search(log)
    coarse.advance(_HEAD_START)
    smooth = [coarse]
    fine_start = starts.fine(log, coarse.fit)
    if fine_start is not None:
        fine = Search(log, fine_start, _least_ratio(log))
        fine.advance()
        smooth.append(fine)
    rough = Search(log, starts.rough(log, _best(smooth)))
    rough.advance()

    searches = [*smooth, rough]
    running = _still_running(searches)
    while running:
        for search in running:
            search.advance()
        running = _still_running(searches)
    return _best(smooth), rough.fit


def _coarse_search(log: Log) -> Search:
    if len(log) <= _MOST_AT_FIRST:
        return Search(log, starts.coarse(log), _least_ratio(log))
    thinned = _coarse_search(log.thinned(_THINNING))
    thinned.advance(_STAGES_WHEN_THINNED)
    return Search(log, starts.after_thinned(log, thinned.fit))


def _least_ratio(log: Log) -> float:
    """For a start by least squares. A σ that is learnt starts there anyway."""
    return 0.0 if log.learns_noise else log.pilot.spread


def _best(searches: list[Search]) -> Fit:
    return max((search.fit for search in searches), key=lambda fit: fit.merit)


def _still_running(searches: list[Search]) -> list[Search]:
    to_beat = _best(searches).merit - _HOPELESS
    hopeful = [each for each in searches if each.fit.merit + _STAGES_OF_HOPE * each.movement > to_beat]
    return [each for each in hopeful if not each.settled]
