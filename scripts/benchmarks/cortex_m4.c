/* Firmware for QEMU's mps2-an386 board. It replays a controller's steps, whose arguments the emulator has loaded.
 * For each it sends the inputs, the status, the timer's ticks, and the most bytes of stack so far. */
#include <stdint.h>
#include <string.h>
#include "plant.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xE000ED88)
#define RESET_REQUEST REGISTER(0xE000ED0C)
#define TIMER_CONTROL REGISTER(0xE000E010)
#define TIMER_RELOAD REGISTER(0xE000E014)
#define TIMER REGISTER(0xE000E018) /* counts down, in 24 bits */
#define SERIAL_DATA REGISTER(0x40004000)
#define SERIAL_CONTROL REGISTER(0x40004008)
#define SERIAL_DIVIDER REGISTER(0x40004010)
#define UNTOUCHED 0xC5C5C5C5

extern uint32_t data_image[], data_start[], data_end[], variables_end[], stack_top[];

static void send(float value) {
    unsigned char bytes[sizeof value];
    memcpy(bytes, &value, sizeof value);
    for (unsigned k = 0; k < sizeof bytes; k++) SERIAL_DATA = bytes[k];
}

static uint32_t bytes_of_stack(void) {
    const uint32_t *lowest = variables_end;
    while (lowest < stack_top && *lowest == UNTOUCHED) lowest++;
    return 4 * (stack_top - lowest);
}

static __attribute__((noinline)) void replay(void) {
    static plant_controller controller;
    const float *given = (const float *)ARGUMENTS;
    plant_controller_init(&controller);
    for (int k = 0; k < STEPS; k++, given += 2 * PLANT_OUTPUTS) {
        float u[PLANT_INPUTS];
        const uint32_t began = TIMER;
        const int status = plant_controller_step(&controller, given, given + PLANT_OUTPUTS, u);
        const uint32_t ticks = (began - TIMER) & 0xFFFFFF;
        for (int i = 0; i < PLANT_INPUTS; i++) send(u[i]);
        send(status), send(ticks), send(bytes_of_stack());
    }
}

static void stop(void) {
    for (;;) RESET_REQUEST = 0x05FA0004;
}

void start(void) {
    memcpy(data_start, data_image, 4 * (data_end - data_start));
    memset(data_end, 0, 4 * (variables_end - data_end));
    for (volatile uint32_t *word = variables_end; word < stack_top - 16; word++) *word = UNTOUCHED;
    FPU_ACCESS = 0xF << 20;
    SERIAL_DIVIDER = 16, SERIAL_CONTROL = 1;
    TIMER_RELOAD = 0xFFFFFF, TIMER = 0, TIMER_CONTROL = 5;
    replay(), stop();
}

/* The stack, the reset, and two kinds of fault. */
__attribute__((section(".vectors"), used)) static void *const vectors[] = {stack_top, start, stop, stop};
