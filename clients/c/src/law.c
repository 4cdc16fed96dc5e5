#include "law.h"

#include <math.h>
#include <stdlib.h>

bool controller_law_allocate(controller_law *law, size_t n_x, size_t n_u) {
    law->n_x = n_x;
    law->n_u = n_u;
    law->gain = calloc((2 * n_x + 5) * n_u, sizeof(double));
    if (!law->gain) return false;
    law->offset = law->gain + n_x * n_u;
    law->u_min = law->offset + n_u;
    law->u_max = law->u_min + n_u;
    law->du_max = law->u_max + n_u;
    law->reference_offset = law->du_max + n_u;
    law->reference_gain = law->reference_offset + n_u;
    return true;
}

bool controller_law_read(controller_law *law, const msgpack_object *fallback) {
    /* A server from before references sends neither of these, and refuses a step that has one. */
    controller_wire_matrix(controller_wire_field(fallback, "reference_gain"), law->n_u, law->n_x, law->reference_gain);
    controller_wire_vector(controller_wire_field(fallback, "reference_offset"), law->n_u, law->reference_offset);
    return controller_wire_matrix(controller_wire_field(fallback, "gain"), law->n_u, law->n_x, law->gain) &&
           controller_wire_vector(controller_wire_field(fallback, "offset"), law->n_u, law->offset) &&
           controller_wire_vector(controller_wire_field(fallback, "u_min"), law->n_u, law->u_min) &&
           controller_wire_vector(controller_wire_field(fallback, "u_max"), law->n_u, law->u_max) &&
           controller_wire_vector(controller_wire_field(fallback, "du_max"), law->n_u, law->du_max);
}

void controller_law_apply(const controller_law *law, const double *x, const double *reference, const double *last,
                          double *u) {
    for (size_t i = 0; i < law->n_u; i++) {
        double input = reference ? law->reference_offset[i] : law->offset[i];
        for (size_t j = 0; reference && j < law->n_x; j++) input += law->reference_gain[i * law->n_x + j] * reference[j];
        for (size_t j = 0; j < law->n_x; j++) input -= law->gain[i * law->n_x + j] * x[j];
        u[i] = isfinite(input) ? input : last[i];
    }
}

static double clip(double value, double low, double high) { return value < low ? low : value > high ? high : value; }

void controller_law_limit(const controller_law *law, const double *last, double *u) {
    for (size_t i = 0; i < law->n_u; i++) {
        u[i] = clip(clip(u[i], last[i] - law->du_max[i], last[i] + law->du_max[i]), law->u_min[i], law->u_max[i]);
    }
}
