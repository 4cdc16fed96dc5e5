/* A 12×4 rig on the C client, paced as profile's is. Its arguments are the endpoint, the loop and a file of doubles: A, B
 * and GUSTS rows of w. For each line "STEPS PERIOD_NS" that it reads, it prints those steps' latencies in nanoseconds. */
#define _POSIX_C_SOURCE 200809L

#include <stdio.h>
#include <string.h>
#include <time.h>

#include "controller_client.h"

enum { N = 12, M = 4, GUSTS = 4096, MOST_STEPS = 1000000, SPIN_NS = 200000 };

static struct {
    double A[N][N], B[N][M], w[GUSTS][N];
} plant;
static long latencies[MOST_STEPS];

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

int main(int count, char **arguments) {
    char message[CONTROLLER_MESSAGE_SIZE] = "give ENDPOINT LOOP FILE";
    FILE *file = count == 4 ? fopen(arguments[3], "rb") : NULL;
    controller_client *client = NULL;
    if (file && fread(&plant, sizeof plant, 1, file) == 1) {
        controller_options options = {.endpoint = arguments[1], .loop = arguments[2], .n_x = N, .n_u = M};
        client = controller_open(&options, message);
    }
    if (!client) return fputs(message, stderr), 1;
    double x[N] = {0}, next[N], u[M];
    for (long steps, period, t = 0; scanf("%ld %ld", &steps, &period) == 2 && steps <= MOST_STEPS; fflush(stdout)) {
        long due = now() + 10 * SPIN_NS;
        for (long k = 0; k < steps; k++, t++, due += period) {
            struct timespec spare = {0, due - now() - SPIN_NS};
            if (spare.tv_nsec > 0) nanosleep(&spare, NULL);
            while (now() < due) continue;
            if (controller_step(client, x, NULL, u) < 0) return fputs(controller_message(client), stderr), 1;
            latencies[k] = now() - due;
            for (int i = 0; i < N; i++) {
                next[i] = plant.w[t % GUSTS][i];
                for (int j = 0; j < N; j++) next[i] += plant.A[i][j] * x[j];
                for (int j = 0; j < M; j++) next[i] += plant.B[i][j] * u[j];
            }
            memcpy(x, next, sizeof x);
        }
        for (long k = 0; k < steps; k++) printf("%ld%c", latencies[k], k + 1 < steps ? ' ' : '\n');
    }
    controller_close(client);
    return 0;
}
