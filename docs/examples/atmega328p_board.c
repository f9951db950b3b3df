/* The three functions of dither.c for an ATmega328P at 16 MHz, as on an Arduino Uno.
 * The dither leaves by PD6 (pin 6), and the sum comes in by ADC0 (A0). */
#define F_CPU 16000000UL
#include <avr/io.h>
#include <stdint.h>
#include <util/delay.h>

/* Fast PWM at 16 MHz / 256 = 62.5 kHz. The pin is high for dac + 1 of each 256 ticks. */
void dac_write(uint8_t dac) {
    DDRD |= 1 << DDD6;
    TCCR0A = 1 << COM0A1 | 1 << WGM01 | 1 << WGM00;
    TCCR0B = 1 << CS00;
    OCR0A = dac;
}

void wait_ms(unsigned milliseconds) {
    while (milliseconds--) {
        _delay_ms(1);
    }
}

/* Against AVcc, which also supplies the PWM pin. The ADC's clock is 16 MHz / 128. */
uint16_t adc_read(void) {
    ADMUX = 1 << REFS0;
    ADCSRA = 1 << ADEN | 1 << ADSC | 1 << ADPS2 | 1 << ADPS1 | 1 << ADPS0;
    loop_until_bit_is_clear(ADCSRA, ADSC);
    return ADC;
}
