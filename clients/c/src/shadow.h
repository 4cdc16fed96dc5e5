/* A base that has a state, run beside the server's so that it can take over at any step. proto/README.md has its law.
 * The input that the plant took is known only at the next step, so the state is kept without that input's part. */
#ifndef CONTROLLER_SHADOW_H
#define CONTROLLER_SHADOW_H

#include "law.h"

typedef struct {
    size_t size;    /* of the state */
    bool has_model; /* and then the state begins with the prediction of e */
    bool starts;    /* the next step begins an episode */
    double *A;      /* owns one allocation, and is NULL for a loop under a static gain */
    double *B, *B_r, *B_u, *C, *D, *D_r, *tracking, *windup, *offset, *y_op, *u_op;
    double *settled; /* from a constant e - r to the state */
    double *reads;   /* not 0 where an input depends on a reading */
    double *state, *unforced, *e, *r;
    double *wanted, *own, *reply, *peak, *scratch; /* `own` is `wanted`, within the limits */
    double *resolution, *level, *is_assumed;       /* a converter's step, and what it is found from */
} controller_shadow;

/* From `fallback.base` and the latest input. This alone allocates. */
bool controller_shadow_open(controller_shadow *shadow, const controller_law *law, const msgpack_object *base,
                            const double *last, bool starts);

/* Whether `base`, which may be NULL, is the one that the shadow runs. */
bool controller_shadow_matches(const controller_shadow *shadow, const controller_law *law, const msgpack_object *base);

/* Run a step, and write the input for a miss to u, not yet limited. `last` is the input in force, which is `reported`
 * if it is the rig's word. The caller then puts the input that it gave the rig in `reply`. */
void controller_shadow_step(controller_shadow *shadow, const controller_law *law, const double *x,
                            const double *reference, const double *last, bool reported, double *u);

#endif
