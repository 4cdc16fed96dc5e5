#include "wire.h"

#include <math.h>
#include <string.h>

enum { WIRE_VERSION = 1 };

/* The packers return non-zero on failure, as msgpack's own do. */
static int pack_text(msgpack_packer *packer, const char *text) {
    size_t length = strlen(text);
    return msgpack_pack_str(packer, length) || msgpack_pack_str_body(packer, text, length);
}

static int pack_text_field(msgpack_packer *packer, const char *key, const char *text) {
    return pack_text(packer, key) || pack_text(packer, text);
}

static int pack_count_field(msgpack_packer *packer, const char *key, uint64_t count) {
    return pack_text(packer, key) || msgpack_pack_uint64(packer, count);
}

static int pack_vector_field(msgpack_packer *packer, const char *key, const double *vector, size_t length) {
    int failed = pack_text(packer, key) || msgpack_pack_array(packer, length);
    for (size_t i = 0; i < length && !failed; i++) failed = msgpack_pack_double(packer, vector[i]);
    return failed;
}

static int begin(msgpack_packer *packer, msgpack_sbuffer *frame, const char *type, size_t fields) {
    msgpack_sbuffer_clear(frame);
    msgpack_packer_init(packer, frame, msgpack_sbuffer_write);
    return msgpack_pack_map(packer, fields) || pack_text_field(packer, "type", type);
}

bool controller_wire_pack_open(msgpack_sbuffer *frame, const char *loop, const void *config, size_t config_size) {
    msgpack_packer packer;
    return !(begin(&packer, frame, "open", config ? 4 : 3) || pack_count_field(&packer, "version", WIRE_VERSION) ||
             pack_text_field(&packer, "loop", loop) ||
             (config && (pack_text(&packer, "config") || msgpack_sbuffer_write(frame, config, config_size))));
}

bool controller_wire_pack_restart(msgpack_sbuffer *frame, const char *loop) {
    msgpack_packer packer;
    return !(begin(&packer, frame, "restart", 2) || pack_text_field(&packer, "loop", loop));
}

bool controller_wire_pack_step(msgpack_sbuffer *frame, const controller_wire_step *step) {
    msgpack_packer packer;
    size_t fields = 5 + (step->u_applied != NULL) + (step->reference != NULL);
    return !(begin(&packer, frame, "step", fields) || pack_text_field(&packer, "loop", step->loop) ||
             pack_count_field(&packer, "t", step->t) || pack_vector_field(&packer, "x", step->x, step->n_x) ||
             (step->u_applied && pack_vector_field(&packer, "u_applied", step->u_applied, step->n_u)) ||
             (step->reference && pack_vector_field(&packer, "reference", step->reference, step->n_x)) ||
             pack_count_field(&packer, "client", step->sender));
}

bool controller_wire_unpack(const void *frame, size_t size, msgpack_zone *zone, msgpack_object *map) {
    /* msgpack_unpack_next would allocate a new zone for every message. */
    msgpack_zone_clear(zone);
    return msgpack_unpack(frame, size, NULL, zone, map) == MSGPACK_UNPACK_SUCCESS && map->type == MSGPACK_OBJECT_MAP;
}

size_t controller_wire_footprint(const msgpack_object *value) {
    size_t bytes = sizeof *value;
    for (uint32_t i = 0; value->type == MSGPACK_OBJECT_ARRAY && i < value->via.array.size; i++) {
        bytes += controller_wire_footprint(&value->via.array.ptr[i]);
    }
    for (uint32_t i = 0; value->type == MSGPACK_OBJECT_MAP && i < value->via.map.size; i++) {
        bytes += sizeof *value + controller_wire_footprint(&value->via.map.ptr[i].val);
    }
    return bytes;
}

const msgpack_object *controller_wire_field(const msgpack_object *map, const char *key) {
    if (!map || map->type != MSGPACK_OBJECT_MAP) return NULL;
    for (uint32_t i = 0; i < map->via.map.size; i++) {
        if (controller_wire_is(&map->via.map.ptr[i].key, key)) return &map->via.map.ptr[i].val;
    }
    return NULL;
}

bool controller_wire_is(const msgpack_object *value, const char *text) {
    return value && value->type == MSGPACK_OBJECT_STR && value->via.str.size == strlen(text) &&
           memcmp(value->via.str.ptr, text, value->via.str.size) == 0;
}

bool controller_wire_count(const msgpack_object *value, uint64_t *count) {
    if (!value || value->type != MSGPACK_OBJECT_POSITIVE_INTEGER) return false;
    *count = value->via.u64;
    return true;
}

static double number(const msgpack_object *value) {
    switch (value->type) {
    case MSGPACK_OBJECT_POSITIVE_INTEGER: return (double)value->via.u64;
    case MSGPACK_OBJECT_NEGATIVE_INTEGER: return (double)value->via.i64;
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64: return value->via.f64;
    default: return NAN;
    }
}

static bool is_array(const msgpack_object *value, size_t length) {
    return value && value->type == MSGPACK_OBJECT_ARRAY && value->via.array.size == length;
}

bool controller_wire_vector(const msgpack_object *value, size_t length, double *vector) {
    if (!is_array(value, length)) return false;
    for (size_t i = 0; i < length; i++) {
        vector[i] = number(&value->via.array.ptr[i]);
        if (isnan(vector[i])) return false;
    }
    return true;
}

bool controller_wire_matrix(const msgpack_object *value, size_t rows, size_t columns, double *matrix) {
    if (!is_array(value, rows)) return false;
    for (size_t i = 0; i < rows; i++) {
        if (!controller_wire_vector(&value->via.array.ptr[i], columns, matrix + i * columns)) return false;
    }
    return true;
}

void controller_wire_text(const msgpack_object *value, char *text, size_t size) {
    size_t length = value && value->type == MSGPACK_OBJECT_STR ? value->via.str.size : 0;
    if (length >= size) length = size - 1;
    for (size_t i = 0; i < length; i++) {
        char letter = value->via.str.ptr[i];
        text[i] = (unsigned char)letter < ' ' || letter == 0x7f ? '?' : letter;
    }
    text[length] = '\0';
}
