/* A client of controller-service for rigs written in C99, on POSIX systems.
 *
 * controller_open allocates and may wait. controller_step allocates nothing of its own, returns by its deadline, and
 * always leaves an input that is within the loop's limits. Use a client from one thread at a time.
 */
#ifndef CONTROLLER_CLIENT_H
#define CONTROLLER_CLIENT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CONTROLLER_MESSAGE_SIZE 512

typedef struct controller_client controller_client;

typedef enum {
    CONTROLLER_FALLBACK_GAIN = 0, /* K or the base alone, computed here */
    CONTROLLER_FALLBACK_HOLD = 1  /* the last input again */
} controller_fallback;

/* With a negative result the rig should stop, or mend the cause that controller_message gives. */
typedef enum {
    CONTROLLER_OK = 0,
    CONTROLLER_DEGRADED = 1, /* u is the server's, with a status other than "ok" */
    CONTROLLER_MISSED = 2,   /* no reply by the deadline; u is the fallback */
    CONTROLLER_REFUSED = -1, /* the server refused the step, or its reply was unusable; u is the fallback */
    CONTROLLER_LOST = -2     /* max_misses in a row, or no reply in timeout_ms; u is the fallback */
} controller_result;

/* Zero the struct, then set what you need: zero or NULL chooses the default. Nothing in it is used after the open. */
typedef struct {
    const char *endpoint;         /* "tcp://127.0.0.1:5555"; or ipc://PATH, or shm://NAME */
    const char *loop;             /* "default" */
    const void *config;           /* a loop config packed as one msgpack map; NULL for the server's CONFIG */
    size_t config_size;           /* its length in bytes */
    size_t n_x, n_u;              /* required: the lengths of the rig's arrays, checked against the loop's */
    long deadline_us;             /* for each step; by default a step waits for timeout_ms */
    long timeout_ms;              /* for the open, and for a step without a deadline: 10000 */
    long max_misses;              /* 100 */
    controller_fallback fallback; /* CONTROLLER_FALLBACK_GAIN */
    const char *server_key;       /* for CURVE, the path of the server's NAME.key */
    const char *client_key;       /* and of this rig's NAME.key_secret */
} controller_options;

/* Open or resume a loop. On failure return NULL, with the cause in `message` unless that is NULL. */
controller_client *controller_open(const controller_options *options, char message[CONTROLLER_MESSAGE_SIZE]);

/* Send x, the state or the outputs, and write the input to u. Call it once for each step of the plant, whatever the
 * last call returned.
 *
 * u_applied is what the plant really took in place of the last u, or NULL if it took that. A fallback is reported to
 * the server without being asked. A server that comes back is found again, and the loop reopened if need be.
 */
controller_result controller_step(controller_client *client, const double *x, const double *u_applied, double *u);

/* Set the absolute set-point for x, n_x numbers, from the next step on. The fallback follows it too. This only copies
 * them, so call it as often as you like. It returns false, and changes nothing, unless all are finite.
 */
bool controller_set_reference(controller_client *client, const double *reference);

/* Have the next step begin a new episode, from any state. What was learned stays. Call it between episodes, since it
 * waits for the server for up to timeout_ms. If it returns false, controller_message gives the cause.
 */
bool controller_restart(controller_client *client);

/* The last step's status, such as "ok" or "gap", or why it was missed or refused. Valid until the next call. */
const char *controller_message(const controller_client *client);

/* The step that will be sent next: above 0 after the open if the loop was resumed. */
uint64_t controller_next_step(const controller_client *client);

/* Disconnect and free the client, which may be NULL. The loop lives on in the server. */
void controller_close(controller_client *client);

#ifdef __cplusplus
}
#endif

#endif
