/* A step is sent, and sent again, until its reply comes or its time is up. The server answers a repeated step with the
 * same input, so resending is safe, and replies carry their step, so late ones are known and passed over. */
#define _POSIX_C_SOURCE 200809L

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "controller_client.h"
#include "law.h"
#include "link.h"
#include "shadow.h"

enum { DEFAULT_TIMEOUT_MS = 10000, DEFAULT_MAX_MISSES = 100, LARGEST_SIZE = 100000 };
enum { RESEND_US = 500000, ZONE_SPARE_BYTES = 16384 };

#define SAY(text, ...) snprintf(text, CONTROLLER_MESSAGE_SIZE, __VA_ARGS__)

struct controller_client {
    controller_link link;
    controller_law law;
    controller_shadow shadow;
    msgpack_sbuffer open_frame, step_frame;
    msgpack_zone *zone;
    msgpack_object reply;
    char *loop;
    uint64_t t, sender;
    int64_t patience_us, timeout_us, reopen_after_us;
    long misses, max_misses;
    controller_fallback fallback;
    double *last;    /* the input that the plant took last */
    double *next;    /* the input being worked out, so that the caller's arrays may overlap */
    double *spare;   /* the fallback's input, worked out while the server works out its own */
    double *set_point; /* room for the reference */
    double *reference; /* the same, or NULL until one is set */
    bool unreported; /* the server does not know of `last` */
    bool reopened;   /* the server has lost the loop's past, and with it the base of the rate limits */
    char message[CONTROLLER_MESSAGE_SIZE];
};

static const msgpack_object *field(const controller_client *client, const char *key) {
    return controller_wire_field(&client->reply, key);
}

static bool says(const controller_client *client, const char *key, const char *text) {
    return controller_wire_is(field(client, key), text);
}

static bool all_finite(const double *vector, size_t length) {
    for (size_t i = 0; i < length; i++) {
        if (!isfinite(vector[i])) return false;
    }
    return true;
}

static bool read_input(controller_client *client, double *u) {
    return controller_wire_vector(field(client, "u"), client->law.n_u, u) && all_finite(u, client->law.n_u);
}

static bool send_frame(controller_client *client, const msgpack_sbuffer *frame, int64_t until_us) {
    return controller_link_send(&client->link, frame->data, frame->size, until_us);
}

/* Wait for a reply, but not past the moment to send again. One that is no map is left with no fields. */
static bool receive(controller_client *client, int64_t until_us) {
    int64_t resend_us = controller_link_now_us() + RESEND_US;
    if (!controller_link_receive(&client->link, resend_us < until_us ? resend_us : until_us)) return false;
    if (!controller_wire_unpack(client->link.frame, client->link.frame_size, client->zone, &client->reply)) {
        client->reply.type = MSGPACK_OBJECT_NIL;
    }
    return true;
}

static void explain_refusal(controller_client *client) {
    controller_wire_text(field(client, "message"), client->message, sizeof client->message);
    if (!client->message[0]) SAY(client->message, "the reply is not one of wire version 1; check the endpoint");
}

static const msgpack_object *offered_base(const controller_client *client) {
    const msgpack_object *base = controller_wire_field(field(client, "fallback"), "base");
    return base && base->type != MSGPACK_OBJECT_NIL ? base : NULL;
}

static bool adopt_loop(controller_client *client) {
    uint64_t n_x, n_u;
    if (says(client, "type", "opened") && controller_wire_count(field(client, "n_x"), &n_x) &&
        controller_wire_count(field(client, "n_u"), &n_u)) {
        if (n_x != client->law.n_x || n_u != client->law.n_u) {
            SAY(client->message, "the loop has %" PRIu64 " states and %" PRIu64 " inputs, but the rig has %zu and %zu",
                n_x, n_u, client->law.n_x, client->law.n_u);
            return false;
        }
        if (controller_law_read(&client->law, field(client, "fallback"))) return true;
    }
    explain_refusal(client);
    return false;
}

/* Take up the loop where it is. A loop that is opened again later goes on from the rig's own past instead. */
static bool join_loop(controller_client *client) {
    const msgpack_object *base = offered_base(client);
    if (!controller_wire_count(field(client, "t"), &client->t) || !read_input(client, client->last) ||
        (base && !controller_shadow_open(&client->shadow, &client->law, base, client->last, !client->t))) {
        explain_refusal(client);
        return false;
    }
    if (controller_wire_vector(field(client, "reference"), client->law.n_x, client->set_point)) {
        client->reference = client->set_point;
    }
    /* The zone holds the largest reply, which is this one, so that not even a reconnection makes it grow. */
    size_t reference = client->law.n_x * sizeof(msgpack_object);
    size_t bytes = ZONE_SPARE_BYTES + reference + controller_wire_footprint(&client->reply);
    client->reply.type = MSGPACK_OBJECT_NIL;
    msgpack_zone_free(client->zone);
    if (!(client->zone = msgpack_zone_new(bytes))) SAY(client->message, "out of memory");
    return client->zone != NULL;
}

static bool open_loop(controller_client *client, const controller_options *options) {
    int64_t until_us = controller_link_now_us() + (int64_t)options->timeout_ms * 1000;
    while (controller_link_now_us() < until_us) {
        if (!send_frame(client, &client->open_frame, until_us) || !receive(client, until_us)) continue;
        if (says(client, "code", "busy") && !receive(client, until_us)) continue;
        return adopt_loop(client) && join_loop(client);
    }
    SAY(client->message, "no reply from %s in %ld ms; check that the server runs there, and the keys if it has any",
        options->endpoint, options->timeout_ms);
    return false;
}

static bool pack_step(controller_client *client, uint64_t t, const double *x, const double *u_applied) {
    size_t n_x = client->law.n_x, n_u = client->law.n_u;
    controller_wire_step step = {client->loop, t, x, n_x, u_applied, n_u, client->sender, client->reference};
    return controller_wire_pack_step(&client->step_frame, &step);
}

static bool allocate(controller_client *client, const controller_options *options) {
    size_t n_x = options->n_x, n_u = options->n_u;
    client->zone = msgpack_zone_new(ZONE_SPARE_BYTES);
    client->loop = strdup(options->loop);
    client->last = calloc(n_u, sizeof(double));
    client->next = calloc(n_u, sizeof(double));
    client->spare = calloc(n_u, sizeof(double));
    client->reference = client->set_point = calloc(n_x, sizeof(double));
    if (client->zone && client->loop && client->last && client->next && client->spare && client->set_point &&
        controller_law_allocate(&client->law, n_x, n_u) &&
        controller_wire_pack_open(&client->open_frame, client->loop, options->config, options->config_size) &&
        pack_step(client, UINT64_MAX, client->law.gain, client->last)) { /* grows the frame to its largest */
        client->reference = NULL;
        return true;
    }
    SAY(client->message, "out of memory");
    return false;
}

static const char *mistake_in(const controller_options *options) {
    if (!options->n_x || !options->n_u || options->n_x > LARGEST_SIZE || options->n_u > LARGEST_SIZE / 10) {
        return "set n_x and n_u to the lengths of the rig's state and input";
    }
    if (options->deadline_us < 0 || options->timeout_ms < 0 || options->max_misses < 0) {
        return "deadline_us, timeout_ms and max_misses cannot be negative; 0 chooses the default";
    }
    if (options->fallback != CONTROLLER_FALLBACK_GAIN && options->fallback != CONTROLLER_FALLBACK_HOLD) {
        return "fallback is CONTROLLER_FALLBACK_GAIN or CONTROLLER_FALLBACK_HOLD";
    }
    return !options->config != !options->config_size ? "set config and config_size together" : NULL;
}

controller_client *controller_open(const controller_options *given, char message[CONTROLLER_MESSAGE_SIZE]) {
    const char *mistake = given ? mistake_in(given) : "options is NULL";
    controller_client *client = mistake ? NULL : calloc(1, sizeof *client);
    if (!client) {
        if (message) SAY(message, "%s", mistake ? mistake : "out of memory");
        return NULL;
    }
    controller_options options = *given;
    if (!options.endpoint) options.endpoint = "tcp://127.0.0.1:5555";
    if (!options.loop) options.loop = "default";
    if (!options.timeout_ms) options.timeout_ms = DEFAULT_TIMEOUT_MS;
    if (!options.max_misses) options.max_misses = DEFAULT_MAX_MISSES;
    client->patience_us = options.deadline_us ? options.deadline_us : (int64_t)options.timeout_ms * 1000;
    client->timeout_us = (int64_t)options.timeout_ms * 1000;
    client->max_misses = options.deadline_us ? options.max_misses : 1;
    client->fallback = options.fallback;
    client->sender = (((uint64_t)getpid() << 32) ^ (uint64_t)controller_link_now_us()) & (UINT64_MAX >> 11);
    if (controller_link_connect(&client->link, &options, client->message) && allocate(client, &options) &&
        open_loop(client, &options)) {
        return client;
    }
    if (message) SAY(message, "%s", client->message);
    controller_close(client);
    return NULL;
}

/* Act on one reply. CONTROLLER_MISSED means that the step is still unanswered. */
static controller_result consider(controller_client *client, int64_t until_us) {
    uint64_t t;
    if (says(client, "type", "opened")) {
        if (!client->reopen_after_us) return CONTROLLER_MISSED; /* the answer to an open that was sent twice */
        if (!controller_shadow_matches(&client->shadow, &client->law, offered_base(client))) {
            SAY(client->message, "the server came back with another base; close the client and open it again");
            return CONTROLLER_REFUSED;
        }
        if (!adopt_loop(client)) return CONTROLLER_REFUSED;
        client->reopen_after_us = 0;
        client->reopened = true;
        send_frame(client, &client->step_frame, until_us);
        return CONTROLLER_MISSED;
    }
    if (says(client, "code", "unknown_loop")) {
        int64_t now_us = controller_link_now_us();
        if (now_us >= client->reopen_after_us && send_frame(client, &client->open_frame, until_us)) {
            client->reopen_after_us = now_us + RESEND_US;
        }
        return CONTROLLER_MISSED;
    }
    if (says(client, "type", "ack")) return CONTROLLER_MISSED; /* the answer to a restart that was sent twice */
    bool numbered = controller_wire_count(field(client, "t"), &t);
    if (says(client, "code", "busy") || (numbered && t != client->t)) return CONTROLLER_MISSED;
    if (!numbered || !says(client, "type", "control") || !read_input(client, client->next)) {
        explain_refusal(client);
        return CONTROLLER_REFUSED;
    }
    controller_wire_text(field(client, "status"), client->message, sizeof client->message);
    return says(client, "status", "ok") ? CONTROLLER_OK : CONTROLLER_DEGRADED;
}

static void prepare_fallback(controller_client *client, const double *x, bool reported) {
    if (client->fallback == CONTROLLER_FALLBACK_HOLD) {
        memcpy(client->spare, client->last, client->law.n_u * sizeof(double));
    } else if (client->shadow.A) {
        controller_shadow_step(&client->shadow, &client->law, x, client->reference, client->last, reported,
                               client->spare);
    } else {
        controller_law_apply(&client->law, x, client->reference, client->last, client->spare);
    }
}

static controller_result exchange(controller_client *client, bool due, int64_t until_us) {
    controller_result result = CONTROLLER_MISSED;
    do {
        if (due && !send_frame(client, &client->step_frame, until_us)) continue;
        due = !receive(client, until_us);
        if (!due) result = consider(client, until_us);
    } while (result == CONTROLLER_MISSED && controller_link_now_us() < until_us);
    return result;
}

controller_result controller_step(controller_client *client, const double *x, const double *u_applied, double *u) {
    int64_t until_us = controller_link_now_us() + client->patience_us;
    size_t bytes = client->law.n_u * sizeof(double);
    bool reported = u_applied && all_finite(u_applied, client->law.n_u);
    if (reported) memcpy(client->last, u_applied, bytes);
    if (!u_applied && client->unreported) u_applied = client->last;
    pack_step(client, client->t, x, u_applied);
    /* Without waiting, so that the fallback is ready in time. */
    bool sent = controller_link_post(&client->link, client->step_frame.data, client->step_frame.size);
    prepare_fallback(client, x, reported);
    controller_result result = exchange(client, !sent, until_us);

    bool answered = result == CONTROLLER_OK || result == CONTROLLER_DEGRADED;
    if (!answered) memcpy(client->next, client->spare, bytes);
    client->unreported = !answered || client->reopened;
    if (client->unreported) controller_law_limit(&client->law, client->last, client->next);
    if (answered) client->reopened = false;
    memcpy(client->last, client->next, bytes);
    if (client->shadow.A) memcpy(client->shadow.reply, client->next, bytes);
    memcpy(u, client->next, bytes);
    /* The plant moves on even after a refusal, and the server must see that as a gap. */
    client->t++;

    client->misses = result == CONTROLLER_MISSED ? client->misses + 1 : 0;
    if (result != CONTROLLER_MISSED) return result;
    SAY(client->message, "no reply within %" PRId64 " us, %ld time(s) in a row", client->patience_us, client->misses);
    return client->misses < client->max_misses ? CONTROLLER_MISSED : CONTROLLER_LOST;
}

bool controller_set_reference(controller_client *client, const double *reference) {
    if (!reference || !all_finite(reference, client->law.n_x)) {
        SAY(client->message, "the reference must be %zu finite numbers", client->law.n_x);
        return false;
    }
    client->reference = memcpy(client->set_point, reference, client->law.n_x * sizeof(double));
    return true;
}

bool controller_restart(controller_client *client) {
    int64_t until_us = controller_link_now_us() + client->timeout_us;
    client->shadow.starts = true; /* the plant begins anew even if the server does not answer */
    controller_wire_pack_restart(&client->step_frame, client->loop);
    for (bool due = true; controller_link_now_us() < until_us;) {
        if (due && !send_frame(client, &client->step_frame, until_us)) continue;
        if ((due = !receive(client, until_us))) continue;
        /* A loop that the server has lost is opened anew by the next step, which is a restart too. */
        if (says(client, "type", "ack") || says(client, "code", "unknown_loop")) return true;
        if (says(client, "type", "error") && !field(client, "t") && !says(client, "code", "busy")) {
            explain_refusal(client);
            return false;
        }
    }
    SAY(client->message, "no reply to a restart within %" PRId64 " ms", client->timeout_us / 1000);
    return false;
}

const char *controller_message(const controller_client *client) { return client->message; }

uint64_t controller_next_step(const controller_client *client) { return client->t; }

void controller_close(controller_client *client) {
    if (!client) return;
    controller_link_close(&client->link);
    msgpack_sbuffer_destroy(&client->open_frame);
    msgpack_sbuffer_destroy(&client->step_frame);
    msgpack_zone_free(client->zone);
    free(client->law.gain);
    free(client->shadow.A);
    free(client->loop);
    free(client->last);
    free(client->next);
    free(client->spare);
    free(client->set_point);
    free(client);
}
