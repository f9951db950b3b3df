"""A simulated ADC whose average has stopped improving, and what dither does for it."""

import numpy as np

import skdither as sd

VOLTS, STEP, NOISE = 1.2345, 5 / 1024, 0.0003
signal = np.random.default_rng(0).normal(VOLTS, NOISE, (2000, 1))

plain = sd.DitheredQuantizer(delta=STEP, dither=None).fit_transform(signal)[:, 0]
for n in (20, 200, 2000):
    print(f"The mean of {n} plain readings is off by {1e3 * abs(plain[:n].mean() - VOLTS):.2f} mV.")
print(sd.estimate(plain, delta=STEP), end="\n\n")

advice = sd.advise(delta=STEP, sigma=NOISE, target_rmse=5e-5)
print(advice, end="\n\n")

# On an instrument, draw_dither gives the values to load into the DAC, and the ADC gives the codes.
quantizer = sd.DitheredQuantizer(delta=STEP, dither=advice.dither, random_state=1).fit(signal)
record = quantizer.quantize(signal[: advice.n_readings])
result = sd.estimate(record.codes[:, 0], dither=record.dither[:, 0])
print(result)
