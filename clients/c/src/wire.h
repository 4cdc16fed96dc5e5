/* The messages of proto/README.md, to and from msgpack. No I/O. */
#ifndef CONTROLLER_WIRE_H
#define CONTROLLER_WIRE_H

#include <msgpack.h>
#include <stdbool.h>

typedef struct {
    const char *loop;
    uint64_t t;
    const double *x;
    size_t n_x;
    const double *u_applied; /* may be NULL */
    size_t n_u;
    uint64_t sender;
    const double *reference; /* may be NULL */
} controller_wire_step;

/* These replace what the buffer held, and return false if it could not grow. */
bool controller_wire_pack_open(msgpack_sbuffer *frame, const char *loop, const void *config, size_t config_size);
bool controller_wire_pack_restart(msgpack_sbuffer *frame, const char *loop);
bool controller_wire_pack_step(msgpack_sbuffer *frame, const controller_wire_step *step);

/* True if the frame is exactly one map. `map` points into the frame and the zone, which is cleared first. */
bool controller_wire_unpack(const void *frame, size_t size, msgpack_zone *zone, msgpack_object *map);

/* The room that unpacking this value took in its zone. */
size_t controller_wire_footprint(const msgpack_object *value);

/* The readers take the NULL of a missing field, and return false if the value is not as asked. */
const msgpack_object *controller_wire_field(const msgpack_object *map, const char *key);
bool controller_wire_is(const msgpack_object *value, const char *text);
bool controller_wire_count(const msgpack_object *value, uint64_t *count);
bool controller_wire_vector(const msgpack_object *value, size_t length, double *vector); /* refuses NaN */
bool controller_wire_matrix(const msgpack_object *value, size_t rows, size_t columns, double *matrix);

/* Copy text, cut to fit, with control characters replaced so that it is safe to print. */
void controller_wire_text(const msgpack_object *value, char *text, size_t size);

#endif
