/* A simulated board for dither.c: a filtered PWM pin, the summing network and an ideal 10-bit ADC. */
#include <math.h>
#include <stdint.h>

#ifndef INPUT_VOLTS
#define INPUT_VOLTS 2.5016
#endif

static const double REFERENCE_VOLTS = 5.0;
static const double NOISE_STEPS = 0.05;
/* Each resistor is a little off its marked value, as real ones are. */
static const double R1_OHMS = 1004, R2_OHMS = 497e3, R3_OHMS = 12.05e3;
static const double TIME_CONSTANT_MS = 1.2;

static double pin_volts, filtered_volts;

/* The sum of twelve uniform numbers is nearly Gaussian, and the same on every machine. */
static double standard_noise(void) {
    static uint64_t state = 1;
    double sum = -6;
    for (int i = 0; i < 12; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        sum += ldexp((double)(state >> 32), -32);
    }
    return sum;
}

void dac_write(uint8_t dac) { pin_volts = REFERENCE_VOLTS * dac / 256; }

void wait_ms(unsigned milliseconds) {
    filtered_volts = pin_volts + (filtered_volts - pin_volts) * exp(-(double)milliseconds / TIME_CONSTANT_MS);
}

uint16_t adc_read(void) {
    double share = R1_OHMS / (R1_OHMS + R2_OHMS + R3_OHMS);
    double volts = (1 - share) * INPUT_VOLTS + share * filtered_volts;
    double code = floor(1024 * volts / REFERENCE_VOLTS + NOISE_STEPS * standard_noise() + 0.5);
    return (uint16_t)fmin(fmax(code, 0), 1023);
}
