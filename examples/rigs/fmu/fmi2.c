/* The FMI 2 functions that a co-simulation of the carts uses. */
#include <stdlib.h>
#include <string.h>

#include "carts.h"
#include "fmi2Functions.h"

typedef struct {
    Carts carts; /* first, so that a component is a Carts too */
    fmi2CallbackFunctions callbacks;
    bool set_up;
} Instance;

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    carts_require(name[0] && type == fmi2CoSimulation && strcmp(guid, "carts") == 0, "Instantiate");
    Instance *instance = calloc(1, sizeof *instance);
    carts_initialise(&instance->carts);
    memcpy(&instance->callbacks, callbacks, sizeof *callbacks);
    return instance;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
    Instance *instance = c;
    carts_enter(c, "SetupExperiment", INSTANTIATED, 0);
    instance->carts.values[TIME] = start;
    instance->set_up = true;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    carts_enter(c, "EnterInitializationMode", ((Instance *)c)->set_up ? INSTANTIATED : 0, INITIALISING);
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    carts_enter(c, "ExitInitializationMode", INITIALISING, STEPPING);
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
    carts_enter(c, "Get", INITIALISING | STEPPING | TERMINATED, 0);
    for (size_t i = 0; i < count; i++) values[i] = carts_get(c, references[i]);
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[]) {
    carts_enter(c, "Set", INSTANTIATED | INITIALISING | STEPPING, 0);
    for (size_t i = 0; i < count; i++) carts_set(c, references[i], values[i]);
    return fmi2OK;
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference references[], size_t count,
                          const fmi2Integer values[]) {
    carts_enter(c, "Set", INSTANTIATED | INITIALISING, 0);
    for (size_t i = 0; i < count; i++) carts_set(c, references[i], values[i]);
    return fmi2OK;
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference references[], size_t count,
                          const fmi2Boolean values[]) {
    return fmi2SetInteger(c, references, count, values);
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real dt, fmi2Boolean no_return) {
    const fmi2CallbackFunctions *callbacks = &((Instance *)c)->callbacks;
    Failure failure = carts_step(c, time, dt);
    if (failure == DISCARD || failure == END) return fmi2Discard;
    if (failure != ERROR && failure != FATAL_ERROR) return fmi2OK;
    fmi2Status status = failure == ERROR ? fmi2Error : fmi2Fatal;
    callbacks->logger(callbacks->componentEnvironment, "carts", status, "logStatusError", "a %s broke", "spring");
    return status;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    carts_enter(c, "GetBooleanStatus", STEP_FAILED, 0);
    *value = kind == fmi2Terminated && ((Carts *)c)->values[FAILURE] == END;
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    carts_enter(c, "GetRealStatus", STEP_FAILED, 0);
    *value = ((Carts *)c)->values[TIME];
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2Terminate(fmi2Component c) {
    carts_enter(c, "Terminate", STEPPING | STEP_FAILED, TERMINATED);
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) {
    carts_enter(c, "FreeInstance", ~FATAL, 0);
    free(c);
}
