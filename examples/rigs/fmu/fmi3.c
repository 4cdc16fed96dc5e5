/* The FMI 3 functions that a co-simulation of the carts uses. */
#include <stdlib.h>
#include <string.h>

#include "carts.h"
#include "fmi3Functions.h"

typedef struct {
    Carts carts; /* first, so that an instance is a Carts too */
    fmi3InstanceEnvironment environment;
    fmi3LogMessageCallback log;
} Instance;

static size_t length(fmi3ValueReference reference) { return reference < U ? 4 : reference == U ? 2 : 1; }

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return,
                                         const fmi3ValueReference intermediates[], size_t intermediate_count,
                                         fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
                                         fmi3IntermediateUpdateCallback update) {
    carts_require(name[0] && strcmp(token, "carts") == 0 && !event_mode, "Instantiate");
    Instance *instance = calloc(1, sizeof *instance);
    carts_initialise(&instance->carts);
    instance->environment = environment;
    instance->log = logging ? log : NULL;
    return instance;
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop) {
    carts_enter(c, "EnterInitializationMode", INSTANTIATED, INITIALISING);
    ((Carts *)c)->values[TIME] = start;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) {
    carts_enter(c, "ExitInitializationMode", INITIALISING, STEPPING);
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(fmi3Instance c, const fmi3ValueReference references[], size_t count, fmi3Float64 values[],
                          size_t value_count) {
    size_t at = 0;
    carts_enter(c, "Get", INITIALISING | STEPPING | TERMINATED, 0);
    for (size_t i = 0; i < count; i++) {
        carts_require(at + length(references[i]) <= value_count, "Get of part of an array");
        for (size_t j = 0; j < length(references[i]); j++) values[at++] = carts_get(c, references[i] + j);
    }
    return fmi3OK;
}

#define SETTER(Type)                                                                                           \
    fmi3Status fmi3Set##Type(fmi3Instance c, const fmi3ValueReference references[], size_t count,              \
                             const fmi3##Type values[], size_t value_count) {                                  \
        size_t at = 0;                                                                                         \
        carts_enter(c, "Set", INSTANTIATED | INITIALISING | STEPPING, 0);                                      \
        for (size_t i = 0; i < count; i++) {                                                                   \
            carts_require(at + length(references[i]) <= value_count, "Set of part of an array");               \
            for (size_t j = 0; j < length(references[i]); j++) carts_set(c, references[i] + j, values[at++]);  \
        }                                                                                                      \
        return fmi3OK;                                                                                         \
    }
SETTER(Float64)
SETTER(Int32)
SETTER(Boolean)

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 dt, fmi3Boolean no_return, fmi3Boolean *event,
                      fmi3Boolean *end, fmi3Boolean *early, fmi3Float64 *reached) {
    Instance *instance = c;
    Failure failure = carts_step(c, time, dt);
    *event = *early = false;
    *end = failure == END;
    *reached = time + dt;
    if (failure == DISCARD) return fmi3Discard;
    if (failure != ERROR && failure != FATAL_ERROR) return fmi3OK;
    fmi3Status status = failure == ERROR ? fmi3Error : fmi3Fatal;
    if (instance->log) instance->log(instance->environment, status, "logStatusError", "a spring broke");
    return status;
}

fmi3Status fmi3Terminate(fmi3Instance c) {
    carts_enter(c, "Terminate", STEPPING | STEP_FAILED, TERMINATED);
    return fmi3OK;
}

void fmi3FreeInstance(fmi3Instance c) {
    carts_enter(c, "FreeInstance", ~FATAL, 0);
    free(c);
}
