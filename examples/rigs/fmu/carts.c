#include "carts.h"

#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUBSTEPS = 10 };

void carts_require(bool condition, const char *call) {
    if (condition) return;
    fprintf(stderr, "carts: %s breaks the calling sequence\n", call);
    abort();
}

void carts_enter(Carts *carts, const char *call, int allowed_modes, Mode next) {
#ifdef TRACE
    printf("call %s\n", call);
    fflush(stdout);
#endif
    carts_require(carts->mode & allowed_modes, call);
    if (next) carts->mode = next;
}

void carts_initialise(Carts *carts) {
    *carts = (Carts){.values = {[STIFFNESS] = 4, [SHAKE] = 2}, .mode = INSTANTIATED};
    carts_enter(carts, "Instantiate", INSTANTIATED, 0);
}

double carts_get(Carts *carts, unsigned reference) {
    carts_require(reference < VALUES && !carts->set_since_step, "Get after Set with no DoStep between");
    return carts->values[reference >= Y && reference < U ? reference - Y : reference];
}

void carts_set(Carts *carts, unsigned reference, double value) {
    bool input = reference >= U && reference < STIFFNESS;
    bool exact = reference < Y || (reference >= STIFFNESS && reference < VALUES && reference != TIME);
    carts_require(input ? carts->mode != INSTANTIATED : exact && carts->mode != STEPPING, "Set of this variable");
    carts->values[reference] = value;
    carts->set_since_step = carts->mode == STEPPING;
}

/* The slope at x + h * direction. */
static void slope(const double *x, const double *direction, double h, double k, const double *force, double *rate) {
    double at[4];
    for (int i = 0; i < 4; i++) at[i] = x[i] + h * direction[i];
    rate[0] = at[1];
    rate[1] = force[0] - k * at[0] + k * (at[2] - at[0]) - 0.4 * at[1];
    rate[2] = at[3];
    rate[3] = force[1] - k * (at[2] - at[0]) - 0.4 * at[3];
}

Failure carts_step(Carts *carts, double time, double dt) {
    double *values = carts->values, *x = values + X, k = values[STIFFNESS], h = dt / SUBSTEPS;
    carts_enter(carts, "DoStep", STEPPING, 0);
    carts_require(dt > 0 && fabs(time - values[TIME]) < 1e-6 * dt, "DoStep from another time");
    const double *u = values[LAG] ? carts->late_u : values + U;
    double force[2] = {u[0], u[1] + values[SHAKE] * sin(9.42 * time)};
    for (int step = 0; step < SUBSTEPS; step++) {
        double a[4], b[4], c[4], d[4];
        slope(x, x, 0, k, force, a);
        slope(x, a, h / 2, k, force, b);
        slope(x, b, h / 2, k, force, c);
        slope(x, c, h, k, force, d);
        for (int i = 0; i < 4; i++) x[i] += h / 6 * (a[i] + 2 * b[i] + 2 * c[i] + d[i]);
    }
    memcpy(carts->late_u, values + U, sizeof carts->late_u);
    values[TIME] = time + dt;
    carts->set_since_step = false;

    Failure failure = time >= values[FAILURE_TIME] ? (Failure)values[FAILURE] : NO_FAILURE;
    if (failure == CRASH) raise(SIGSEGV);
    if (failure == NOT_A_NUMBER) x[0] = NAN;
    if (failure == ERROR) carts->mode = FAILED;
    if (failure == FATAL_ERROR) carts->mode = FATAL;
    if (failure == DISCARD || failure == END) carts->mode = STEP_FAILED;
    return failure;
}
