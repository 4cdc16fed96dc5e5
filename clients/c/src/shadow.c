#include "shadow.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static const double ROUNDING = 1e-9; /* of an input's size: a reply this near the base's input is the base's */
/* An input within a converter's step of the reply, or these shares of its peak or range, is the reply rounded. */
static const double OF_PEAK = 0.02, OF_RANGE = 1.0 / 256;
static const double LARGEST = 1e100;

static void add_product(double *sum, const double *matrix, size_t rows, size_t columns, const double *vector) {
    for (size_t i = 0; i < rows; i++) {
        for (size_t j = 0; j < columns; j++) sum[i] += matrix[i * columns + j] * vector[j];
    }
}

static bool any(const double *values, size_t count, size_t stride) {
    for (size_t i = 0; i < count; i++) {
        if (values[i * stride] != 0) return true;
    }
    return false;
}

static bool in_range(const double *values, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (!(fabs(values[i]) <= LARGEST)) return false;
    }
    return true;
}

static bool allocate(controller_shadow *s, size_t n_x, size_t n_u) {
    size_t n = s->size, total = 0;
    struct { double **at; size_t length; } parts[] = {
        {&s->A, n * n},       {&s->B, n * n_x},        {&s->B_r, n * n_x},      {&s->B_u, n * n_u},
        {&s->C, n_u * n},     {&s->D, n_u * n_x},      {&s->D_r, n_u * n_x},    {&s->tracking, n * n_u},
        {&s->windup, n * n_u}, {&s->settled, n * n_x}, {&s->reads, n_u * n_x},  {&s->offset, n_u},
        {&s->y_op, n_x},      {&s->u_op, n_u},         {&s->state, n},          {&s->unforced, n},
        {&s->e, n_x},         {&s->r, n_x},            {&s->wanted, n_u},       {&s->own, n_u},
        {&s->reply, n_u},     {&s->peak, n_u},         {&s->resolution, n_u},   {&s->level, n_u},
        {&s->is_assumed, n_u}, {&s->scratch, n + n_x + n_u},
    };
    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) total += parts[i].length;
    double *next = calloc(total, sizeof(double));
    if (!next) return false;
    for (size_t i = 0; i < sizeof parts / sizeof *parts; next += parts[i++].length) *parts[i].at = next;
    return true;
}

static void find_reads(controller_shadow *s, size_t n_x, size_t n_u) {
    double *reached = s->scratch;
    for (size_t j = 0, n = s->size; j < n_x; j++) {
        for (size_t k = 0; k < n; k++) reached[k] = s->B[k * n_x + j] != 0;
        for (bool grew = true; grew;) {
            grew = false;
            for (size_t k = 0; k < n; k++) {
                for (size_t l = 0; l < n && !reached[k]; l++) {
                    if (reached[l] && s->A[k * n + l] != 0) reached[k] = grew = true;
                }
            }
        }
        for (size_t i = 0; i < n_u; i++) {
            s->reads[i * n_x + j] = fabs(s->D[i * n_x + j]);
            for (size_t k = 0; k < n; k++) s->reads[i * n_x + j] += reached[k] * fabs(s->C[i * n + k]);
        }
    }
}

/* Solve (I - A + tracking C) settled = B - tracking D, by Gauss-Jordan elimination. It stays 0 if that is singular. */
static bool find_settled(controller_shadow *s, size_t n_x, size_t n_u) {
    size_t n = s->size, width = n + n_x, done = 0;
    double *rows = calloc(n * width + 1, sizeof(double));
    if (!rows) return false;
    for (size_t i = 0; i < n; i++) {
        double *row = rows + i * width;
        for (size_t j = 0; j < width; j++) {
            row[j] = j < n ? (i == j) - s->A[i * n + j] : s->B[i * n_x + j - n];
            for (size_t k = 0; k < n_u; k++) {
                row[j] += s->tracking[i * n_u + k] * (j < n ? s->C[k * n + j] : -s->D[k * n_x + j - n]);
            }
        }
    }
    for (; done < n; done++) {
        double *row = rows + done * width, *best = row;
        for (double *other = row; other < rows + n * width; other += width) {
            if (fabs(other[done]) > fabs(best[done])) best = other;
        }
        double pivot = best[done];
        if (fabs(pivot) < 1e-13) break;
        for (size_t j = 0; j < width; j++) {
            double scaled = best[j] / pivot;
            best[j] = row[j];
            row[j] = scaled;
        }
        for (double *other = rows; other < rows + n * width; other += width) {
            double factor = other == row ? 0 : other[done];
            for (size_t j = done; j < width; j++) other[j] -= factor * row[j];
        }
    }
    for (size_t i = 0; done == n && i < n; i++) memcpy(s->settled + i * n_x, rows + i * width + n, n_x * sizeof *rows);
    free(rows);
    return true;
}

static bool has_rows(const msgpack_object *matrix, size_t rows, size_t columns) {
    if (!matrix || matrix->type != MSGPACK_OBJECT_ARRAY || matrix->via.array.size != rows) return false;
    for (const msgpack_object *row = matrix->via.array.ptr; rows--; row++) {
        if (row->type != MSGPACK_OBJECT_ARRAY || row->via.array.size != columns) return false;
    }
    return true;
}

bool controller_shadow_open(controller_shadow *s, const controller_law *law, const msgpack_object *base,
                            const double *last, bool starts) {
    const msgpack_object *state = controller_wire_field(base, "state");
    if (!state || state->type != MSGPACK_OBJECT_ARRAY) return false;
    size_t n = s->size = state->via.array.size, n_x = law->n_x, n_u = law->n_u;
    if (!has_rows(controller_wire_field(base, "A"), n, n) || !allocate(s, n_x, n_u)) return false;
#define MATRIX(key, rows, columns) controller_wire_matrix(controller_wire_field(base, #key), rows, columns, s->key)
#define VECTOR(key, length) controller_wire_vector(controller_wire_field(base, #key), length, s->key)
    if (!(MATRIX(A, n, n) && MATRIX(B, n, n_x) && MATRIX(B_r, n, n_x) && MATRIX(B_u, n, n_u) && MATRIX(C, n_u, n) &&
          MATRIX(D, n_u, n_x) && MATRIX(D_r, n_u, n_x) && MATRIX(tracking, n, n_u) && MATRIX(windup, n, n_u) &&
          VECTOR(offset, n_u) && VECTOR(y_op, n_x) && VECTOR(u_op, n_u) && VECTOR(state, n))) {
        return false;
    }
    s->starts = starts;
    s->has_model = any(s->B_u, n * n_u, 1);
    memcpy(s->unforced, s->state, n * sizeof(double));
    for (size_t i = 0; i < n_u; i++) {
        s->wanted[i] = s->own[i] = s->reply[i] = s->level[i] = last[i];
        s->scratch[i] = s->u_op[i] - last[i];
    }
    add_product(s->unforced, s->B_u, n, n_u, s->scratch);
    if (s->has_model) return n >= n_x;
    find_reads(s, n_x, n_u);
    return find_settled(s, n_x, n_u);
}

static bool equals(const controller_shadow *s, const msgpack_object *matrix, size_t rows, size_t columns,
                   const double *mine) {
    if (!has_rows(matrix, rows, columns)) return false;
    double largest = 0;
    for (size_t i = 0; i < rows * columns; i++) largest = fabs(mine[i]) > largest ? fabs(mine[i]) : largest;
    for (size_t i = 0; i < rows; i++) {
        if (!controller_wire_vector(&matrix->via.array.ptr[i], columns, s->scratch)) return false;
        for (size_t j = 0; j < columns; j++) {
            if (!(fabs(s->scratch[j] - mine[i * columns + j]) <= 1e-6 * largest)) return false;
        }
    }
    return true;
}

bool controller_shadow_matches(const controller_shadow *s, const controller_law *law, const msgpack_object *base) {
    if (!base || !s->A) return !base && !s->A;
#define SAME(key, rows, columns) equals(s, controller_wire_field(base, #key), rows, columns, s->key)
    return SAME(A, s->size, s->size) && SAME(B, s->size, law->n_x) && SAME(C, law->n_u, s->size) &&
           SAME(D, law->n_u, law->n_x);
}

/* A converter's step is the least move that its input has made towards a reply. */
static void note_level(controller_shadow *s, size_t i, double level, double miss, bool reported) {
    double move = fabs(level - s->level[i]), known = s->resolution[i];
    if (!(move > 0)) return;
    if (reported && s->is_assumed[i] == 0 && 2 * miss <= move && (known == 0 || move < known)) s->resolution[i] = move;
    s->level[i] = level;
    s->is_assumed[i] = !reported; /* a reply may lie off the converter's grid */
}

/* Finish the last step, now that its input is known. */
static void take_input(controller_shadow *s, const controller_law *law, const double *last, bool reported) {
    size_t n_u = law->n_u;
    bool foreign = false;
    for (size_t i = 0; i < n_u; i++) {
        double size = fabs(last[i] - s->u_op[i]), span = law->u_max[i] - law->u_min[i];
        double miss = fabs(last[i] - s->reply[i]), of_range = span < LARGEST ? OF_RANGE * span : 0;
        if (size > s->peak[i]) s->peak[i] = size;
        bool overridden = miss > s->resolution[i] && miss > OF_PEAK * s->peak[i] && miss > of_range;
        note_level(s, i, last[i], miss, reported);
        foreign |= overridden || fabs(s->reply[i] - s->own[i]) > ROUNDING * (s->peak[i] + fabs(s->reply[i]));
        s->scratch[i] = s->has_model ? last[i] - s->u_op[i] : (overridden ? last[i] : s->reply[i]) - s->wanted[i];
    }
    memcpy(s->state, s->unforced, s->size * sizeof(double));
    add_product(s->state, s->has_model ? s->B_u : foreign ? s->tracking : s->windup, s->size, n_u, s->scratch);
    if (s->starts) memset(s->state, 0, s->size * sizeof(double));
}

/* An integrator would run away on a reading that stands still, and one that takes over goes on from the last input. */
static bool holds(const controller_shadow *s, const controller_law *law, size_t input, const double *x,
                  bool takes_over) {
    if (s->has_model) return false;
    for (size_t j = 0; j < law->n_x; j++) {
        if (!isfinite(x[j]) && s->reads[input * law->n_x + j] != 0) return true;
    }
    return takes_over && any(s->tracking + input, s->size, law->n_u);
}

void controller_shadow_step(controller_shadow *s, const controller_law *law, const double *x, const double *reference,
                            const double *last, bool reported, double *u) {
    size_t n = s->size, n_x = law->n_x, n_u = law->n_u;
    bool takes_over = reported && s->starts && !s->has_model;
    take_input(s, law, last, reported);
    s->starts = false;
    for (size_t j = 0; j < n_x; j++) {
        s->e[j] = isfinite(x[j]) ? x[j] - s->y_op[j] : s->has_model ? s->state[j] : s->e[j];
        s->r[j] = reference ? reference[j] - s->y_op[j] : 0;
        s->scratch[j] = s->e[j] - s->r[j];
    }
    if (takes_over) add_product(s->state, s->settled, n, n_x, s->scratch);
    for (size_t i = 0; i < n_u; i++) s->wanted[i] = s->u_op[i] + (reference ? 0 : s->offset[i]);
    add_product(s->wanted, s->C, n_u, n, s->state);
    add_product(s->wanted, s->D, n_u, n_x, s->e);
    add_product(s->wanted, s->D_r, n_u, n_x, s->r);
    memset(s->unforced, 0, n * sizeof(double));
    add_product(s->unforced, s->A, n, n, s->state);
    add_product(s->unforced, s->B, n, n_x, s->e);
    add_product(s->unforced, s->B_r, n, n_x, s->r);
    if (!in_range(s->wanted, n_u) || !in_range(s->unforced, n)) {
        memcpy(s->wanted, last, n_u * sizeof(double));
        memset(s->unforced, 0, n * sizeof(double));
        memset(s->e, 0, n_x * sizeof(double));
    }
    memcpy(s->own, s->wanted, n_u * sizeof(double));
    controller_law_limit(law, last, s->own);
    for (size_t i = 0; i < n_u; i++) u[i] = holds(s, law, i, x, takes_over) ? last[i] : s->wanted[i];
}
