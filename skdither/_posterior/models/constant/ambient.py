"""Background that all columns share, as the pixels of a frame share the ambient light.

No one column of a few readings can show it, but a `survey` of them can. Its share, and σ unless that is given, maximise
their evidence with each one's value integrated out (`ambient_fit`). It is believed only if what it explains is a level
floor (`ambient_floor`), on which the pulses stand out. See "A shared background" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.integration.constant.patches import Prior, nodes_beside
from skdither._posterior.models.constant.ambient_fit import NODES_AT_A_GLANCE, fit_ambient, scan_for_sigma
from skdither._posterior.models.constant.ambient_floor import MOST_OF_GATE, as_level_floor
from skdither._posterior.models.constant.ambient_span import span_of
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.survey import FEWEST_COLUMNS, Ambient, Survey
from skdither._posterior.outliers import shared
from skdither._posterior.outliers.background import could_be_a_floor, is_far_wider
from skdither._posterior.outliers.pulse import PULSE_GAIN, width_of_pulse
from skdither._posterior.outliers.robust import Share

# The survey's size is set by the cost of one look at it, in terms: readings times the nodes beside each.
_FIRST_TERMS = 50_000
"""While the fit is still far off."""
_TERMS_AT_A_GLANCE = 200_000
"""Enough to say whether there is a background."""
_TERMS = 800_000
"""For the last fit. With few photons, this fixes σ to 1%."""

_FIRST_SHARE = 0.5
"""The guess that is least wrong, whatever the share is."""
_LONGEST_GATED = 200
"""Columns of more readings show their own background, so the search for gates is not worth its time."""
_FEW_STRAYS = 0.1
"""A bright column finds a smaller share of outliers by their gaps, and needs no help from other ranges."""
_WELL_INSIDE = 2
"""In widths of a pulse. Pulses that lie so far from both ends of the span are no turn of a hum."""
_TOWERS = 6.0
"""Nor is one that stands so many times as high as the background. With 1% of noise, those turns rise 4.5 times."""


def find_ambient(frame: Frame, share: Share, at_a_glance: bool = False) -> Ambient | None:
    """None unless the frame shows a background. A glance takes only enough of it to say whether it does."""
    if share == 0:
        return None
    n_terms = _TERMS_AT_A_GLANCE if at_a_glance else _TERMS
    may_lean = (frame.count >= 2) & (frame.count <= shared.MOST_TO_LEAN)
    columns = frame.sample(may_lean, n_readings=n_terms / (2 * NODES_AT_A_GLANCE))
    if len(columns) < FEWEST_COLUMNS:
        return None
    survey = Survey.of(frame, columns)
    # With σ unknown, a pulse may be as narrow as a step.
    widths = survey.spans / width_of_pulse(np.nan_to_num(survey.ratio))
    if could_be_a_floor(widths).sum() < FEWEST_COLUMNS:
        return None

    learns_share = share == "auto"
    positions = survey.positions
    low, high = span_of(positions, positions, survey.step)
    start = Ambient(_FIRST_SHARE if share == "auto" else share, low, high, usual=np.median(positions))
    found = _learn(survey, start, learns_share, at_a_glance)
    if found is not None or at_a_glance or frame.instrument.wraps:
        return found
    return _learn_gates(survey, start, learns_share)


def _learn_gates(survey: Survey, start: Ambient, learns_share: bool) -> Ambient | None:
    """For columns whose background lies in a range of their own, and that cannot show it by themselves."""
    count = np.median(survey.points.count)
    if count > _LONGEST_GATED:
        return None
    width = np.quantile(survey.spans * survey.origin.delta, MOST_OF_GATE, method="lower")
    gated = replace(start, low=0, high=width, follows_columns=True)
    found = _learn(survey, gated, learns_share, at_a_glance=False)
    if found is None:
        return None
    are_bright = (1 - found.share) * count > shared.FAINT
    return None if are_bright and found.share < _FEW_STRAYS else found


def _learn(whole: Survey, start: Ambient, learns_share: bool, at_a_glance: bool) -> Ambient | None:
    """From a first guess. None unless it is a level floor, with pulses that stand out."""
    resolved = np.flatnonzero(whole.prior(start).is_resolved)
    if len(resolved) < FEWEST_COLUMNS:
        return None
    survey = whole.select(resolved)
    if np.isnan(survey.ratio).all():
        start = scan_for_sigma(survey.first(NODES_AT_A_GLANCE, _FIRST_TERMS), start, learns_share)
    prior = survey.prior(start)
    if not could_be_a_floor(_width(prior)):
        return None

    n_beside = nodes_beside(survey.points, prior)
    rough, gain = fit_ambient(survey.first(n_beside, _FIRST_TERMS), start, learns_share)
    affordable = survey.first(n_beside, _TERMS_AT_A_GLANCE if at_a_glance else _TERMS)
    ambient = as_level_floor(affordable, rough)
    if ambient is None:
        return None
    if not at_a_glance:
        ambient, gain = fit_ambient(affordable, ambient, learns_share)
    return ambient if gain > PULSE_GAIN and _pulses_stand_out(ambient, _width(affordable.prior(ambient))) else None


def _pulses_stand_out(ambient: Ambient, width: float) -> bool:
    """``width`` is that of the span, in widths of a pulse."""
    well_inside = ambient.inset * width > _WELL_INSIDE
    height_over_floor = width * (1 - ambient.share) / ambient.share
    is_no_hum = well_inside or height_over_floor > _TOWERS
    return bool(is_no_hum and is_far_wider(width, ambient.share, flanked=True))


def _width(prior: Prior) -> float:
    """Of the span, in widths of a pulse."""
    return float(np.median(prior.span / width_of_pulse(prior.ratio)))
