/* What the rig applies when the server does not answer: u = offset - gain x, within the loop's limits. */
#ifndef CONTROLLER_LAW_H
#define CONTROLLER_LAW_H

#include "wire.h"

typedef struct {
    size_t n_x, n_u;
    double *gain, *offset, *u_min, *u_max, *du_max; /* one allocation, which `gain` owns */
    double *reference_gain, *reference_offset;       /* under a reference r, the offset is these applied to r */
} controller_law;

bool controller_law_allocate(controller_law *law, size_t n_x, size_t n_u);
bool controller_law_read(controller_law *law, const msgpack_object *fallback);

/* Where x gives no finite input, that input stays at `last`. The reference may be NULL. */
void controller_law_apply(const controller_law *law, const double *x, const double *reference, const double *last,
                          double *u);

/* Bring u within the rate limits from `last`, and then within the limits. */
void controller_law_limit(const controller_law *law, const double *last, double *u);

#endif
