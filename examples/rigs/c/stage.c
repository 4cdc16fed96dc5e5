/* A rig in C: the stage of ../stage.toml, shaken at 1.5 Hz.
 *
 *     controller-service serve examples/rigs/stage.toml &
 *     cmake -S examples/rigs/c -B build/stage && cmake --build build/stage
 *     build/stage/stage [ENDPOINT [DEADLINE_US]]
 */
#include <controller_client.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { STEPS = 4000, REPORT_EVERY = 500, SUBSTEPS = 100 };
static const double DT = 0.01, SHAKE_RAD_PER_S = 9.42;

/* On a real rig: write u to the amplifier, wait for the next tick, and read x from the sensors. */
static void move_stage(double x[2], double force, int t) {
    double shake = 2 * sin(SHAKE_RAD_PER_S * DT * t);
    for (int i = 0; i < SUBSTEPS; i++) {
        x[1] += DT / SUBSTEPS * (force + shake - 4 * x[0] - 0.4 * x[1]);
        x[0] += DT / SUBSTEPS * x[1];
    }
}

int main(int argc, char **argv) {
    char message[CONTROLLER_MESSAGE_SIZE];
    controller_options options = {.loop = "c-stage", .n_x = 2, .n_u = 1, .deadline_us = 8000};
    options.endpoint = argc > 1 ? argv[1] : NULL;
    if (argc > 2) options.deadline_us = atol(argv[2]);
    controller_client *client = controller_open(&options, message);
    if (!client) {
        fprintf(stderr, "%s\n", message);
        return 1;
    }
    double x[2] = {0, 0}, u[1], squares = 0;
    int t, missed = 0;
    for (t = 0; t < STEPS; t++) {
        controller_result result = controller_step(client, x, NULL, u);
        if (result < 0) {
            fprintf(stderr, "step %d: %s\n", t, controller_message(client));
            break;
        }
        missed += result == CONTROLLER_MISSED;
        move_stage(x, u[0], t);
        squares += x[0] * x[0];
        if ((t + 1) % REPORT_EVERY == 0) {
            printf("step %d: rms position %.3f mm, %d missed\n", t + 1, 1000 * sqrt(squares / REPORT_EVERY), missed);
            squares = 0;
        }
    }
    controller_close(client);
    return t < STEPS;
}
