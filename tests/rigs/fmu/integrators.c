/* n integrators, y' = gain u, as FMI 3 and, with n = 1, as FMI 2. It aborts on what the standard forbids. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { TIME, N, U, Y, GAIN, SOLVER_STEP, QUIRK, MOST };
enum { NONE, RETURNS_EARLY, NO_TIME, ENDS_MIDWAY, STUCK, SLIPS, HALTS };
enum { OK, DISCARD = 2, ERROR };

static struct State {
    double values[MOST + 1][8];
    size_t n;
    bool configuring;
} m;

static void require(bool condition) {
    if (!condition) abort();
}
static size_t length(unsigned reference) { return reference >= U && reference <= GAIN ? m.n : 1; }
static void *instantiate(size_t n) {
    require(getchar() == EOF); /* it must not get at the importer's requests */
    m = (struct State){.n = n, .values = {[GAIN] = {1, 1, 1}, [MOST] = {INFINITY}}};
    return &m;
}
static int set(unsigned reference, const double *values, size_t count) {
    require(!m.configuring && count == length(reference));
    for (size_t i = 0; i < count; i++) {
        require(reference != U || fabs(values[i]) <= *m.values[MOST]);
        m.values[reference][i] = values[i];
    }
    return OK;
}
static int advance(double time, double dt, bool *ends, bool *early) {
    double quirk = *m.values[QUIRK], step = *m.values[SOLVER_STEP], end = time + dt;
    if ((quirk == SLIPS && fabs(time - 0.02) < 1e-9) || (quirk == HALTS && time > 0.005)) end = *m.values[TIME];
    if (step) end = step * floor(end / step + 1e-9);
    if ((*early = quirk == STUCK || (quirk == RETURNS_EARLY && dt > 0.004))) end = time + 0.004 * (quirk != STUCK);
    if ((*ends = quirk == ENDS_MIDWAY && end > 0.025)) end = 0.025;
    for (size_t i = 0; i < m.n; i++) m.values[Y][i] += (end - *m.values[TIME]) * m.values[GAIN][i] * m.values[U][i];
    *m.values[TIME] = end;
    return *ends ? DISCARD : OK;
}

void *fmi3InstantiateCoSimulation(void) { return instantiate(3); }
int fmi3EnterConfigurationMode(void) { return m.configuring = true, OK; }
int fmi3ExitConfigurationMode(void) { return m.configuring = false, OK; }
int fmi3EnterInitializationMode(void) { return require(!m.configuring), OK; }
int fmi3ExitInitializationMode(void) { return OK; }
int fmi3Terminate(void) { return OK; }
void fmi3FreeInstance(void) {}
int fmi3SetUInt64(void *c, const unsigned *references, size_t count, const uint64_t *values) {
    require(m.configuring && *references == N);
    m.n = *values;
    for (size_t i = 0; i < m.n; i++) m.values[GAIN][i] = NAN; /* a resized array need not keep its values */
    return OK;
}
int fmi3SetFloat64(void *c, const unsigned *references, size_t count, const double *values, size_t size) {
    return set(*references, values, size);
}
int fmi3GetFloat64(void *c, const unsigned *references, size_t count, double *values, size_t size) {
    require(size == length(*references));
    for (size_t i = 0; i < size; i++) values[i] = m.values[*references][i];
    return OK;
}
int fmi3DoStep(void *c, double time, double dt, bool no_return, bool *event, bool *ends, bool *early, double *reached) {
    advance(time, dt, ends, early);
    if (*m.values[QUIRK] != NO_TIME) *reached = *m.values[TIME];
    return OK;
}

void *fmi2Instantiate(void) { return instantiate(1); }
int fmi2SetupExperiment(void) { return OK; }
int fmi2EnterInitializationMode(void) { return OK; }
int fmi2ExitInitializationMode(void) { return OK; }
int fmi2Terminate(void) { return OK; }
void fmi2FreeInstance(void) {}
int fmi2SetReal(void *c, const unsigned *references, size_t count, const double *values) {
    return set(*references, values, count);
}
int fmi2GetReal(void *c, const unsigned *references, size_t count, double *values) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] == TIME && *m.values[QUIRK] == NO_TIME) return ERROR;
        values[i] = *m.values[references[i]];
    }
    return OK;
}
int fmi2DoStep(void *c, double time, double dt) {
    bool ends, early;
    return advance(time, dt, &ends, &early);
}
int fmi2GetBooleanStatus(void *c, int kind, int *value) { return *value = 1, OK; }
int fmi2GetRealStatus(void *c, int kind, double *value) { return *value = *m.values[TIME], OK; }
