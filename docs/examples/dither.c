/* Read a steady voltage far below one step of a 10-bit ADC, with dither from an 8-bit DAC or PWM pin.
 * It prints "dac,code" lines for the skdither command, and its own estimate after each ramp. */
#include <stdint.h>
#include <stdio.h>

#ifdef __AVR__
#include <avr/io.h>
#endif

/* An ATmega328P or the like, whose library has no stdout until it is given one. */
#ifdef UDR0
#ifndef F_CPU
#define F_CPU 16000000UL
#endif
#define BAUD 57600
#include <avr/sleep.h>
#include <util/setbaud.h>

static int send(char character, FILE *stream) {
    (void)stream;
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = (uint8_t)character;
    return 0;
}

static void open_output(void) {
    static FILE serial = FDEV_SETUP_STREAM(send, NULL, _FDEV_SETUP_WRITE);
    UBRR0 = UBRR_VALUE;
    UCSR0A = USE_2X << U2X0;
    UCSR0B = 1 << TXEN0;
    stdout = &serial;
}

/* The serial port goes on sending while the processor idles. */
static void halt(void) { sleep_mode(); }
#else
static void open_output(void) {}
static void halt(void) {}
#endif

/* Your board supplies these three. */
void dac_write(uint8_t dac);
void wait_ms(unsigned milliseconds);
uint16_t adc_read(void);

enum { N_READINGS = 256, N_RAMPS = 4, SETTLING_MS = 10 };
static const float GAIN = 1.0f / 128; /* ADC steps for each DAC code, by the schematic */
static const float ALPHA = 0.178f;    /* the share of the readings that is kept, for noise of 0.05 steps */

static uint8_t ramp[N_READINGS];
static float sorted[N_READINGS];

/* Marsaglia's xorshift generator. */
static uint32_t random_number(void) {
    static uint32_t state = 1;
    state ^= state << 13;
    state ^= state >> 17;
    state ^= state << 5;
    return state;
}

/* Every DAC code once, in a new order, so that drift and hum cannot keep time with the dither. */
static void shuffle_ramp(void) {
    for (int i = 0; i < N_READINGS; i++) {
        int other = (int)(random_number() % (uint32_t)(i + 1));
        ramp[i] = ramp[other];
        ramp[other] = (uint8_t)i;
    }
}

static void insert_in_order(float reading, int n_before) {
    int place = n_before;
    for (; place > 0 && sorted[place - 1] > reading; place--) {
        sorted[place] = sorted[place - 1];
    }
    sorted[place] = reading;
}

/* The mean of the outermost readings. Pairs count fully from the outside in, and the last one in part. */
static float alpha_trimmed_mean(void) {
    float n_pairs = N_READINGS * ALPHA > 2 ? N_READINGS * ALPHA / 2 : 1;
    float middle = sorted[N_READINGS / 2]; /* sums about it keep a float's digits */
    float sum = 0;
    for (int i = 0; i < n_pairs; i++) {
        float weight = n_pairs - i < 1 ? n_pairs - i : 1;
        sum += weight * ((sorted[i] - middle) + (sorted[N_READINGS - 1 - i] - middle));
    }
    return middle + sum / (2 * n_pairs);
}

/* The input in ADC steps, as it would be with the DAC at zero. */
static float measure(void) {
    shuffle_ramp();
    for (int i = 0; i < N_READINGS; i++) {
        dac_write(ramp[i]);
        wait_ms(SETTLING_MS);
        uint16_t code = adc_read();
        printf("%u,%u\n", (unsigned)ramp[i], (unsigned)code);
        insert_in_order(code - GAIN * ramp[i], i);
    }
    return alpha_trimmed_mean();
}

/* As two integers, since a small chip's printf has no %f. */
static void print_estimate(float steps) {
    float size = steps < 0 ? -steps : steps;
    unsigned long thousandths = (unsigned long)(1000 * size + 0.5f);
    printf("# trimmed mean %s%lu.%03lu\n", steps < 0 ? "-" : "", thousandths / 1000, thousandths % 1000);
}

int main(void) {
    open_output();
    puts("dac,code");
    for (int i = 0; i < N_RAMPS; i++) {
        print_estimate(measure());
    }
    halt();
    return 0;
}
