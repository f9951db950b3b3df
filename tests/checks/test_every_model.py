"""One fault gets one flag, whichever model meets it. How often is in the calibrations, under ``flags``."""

import numpy as np
import pytest

from experiments.faults import FAULTS, MODELS
from tests.seeds import generator


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_has_its_flag_and_an_honest_error(fault, model):
    converter, flag, least_error = FAULTS[fault]
    # A curve takes up some of a slow wander, and the loop keeps no order, so now and then they miss one.
    trials = 4 if flag == "drift" else 1
    flags, errors = MODELS[model](generator(0), trials, converter)
    sentences = [each[flag] for each in flags if flag in each]
    assert sentences
    assert np.median(errors) > least_error
    assert flag != "pile_up" or all("limits=(None, 100)" in each for each in sentences)
