"""The simulations behind both the manual's accuracy tables and the calibrations.

An experiment takes a generator, a number of trials and the settings of one case. It returns its `measures` by name.
All readings are simulated, except in `real_logs`, and lengths are in steps.
"""
