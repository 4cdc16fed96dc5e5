#define _POSIX_C_SOURCE 200809L

#include "link.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/select.h>
#include <time.h>

enum { KEY_LETTERS = 40, RECONNECT_MS = 20, HEARTBEAT_MS = 1000, DEAD_AFTER_MS = 5000 };

int64_t controller_link_now_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* Set a CURVE option from the line `name = "KEY"` of a ZeroMQ certificate. */
static bool set_key(void *socket, int option, const char *path, const char *name, char *message) {
    char line[256], label[16], key[KEY_LETTERS + 2];
    bool found = false;
    FILE *file = fopen(path, "r");
    if (!file) {
        snprintf(message, CONTROLLER_MESSAGE_SIZE, "cannot read the key file %s: %s", path, strerror(errno));
        return false;
    }
    while (!found && fgets(line, sizeof line, file)) {
        found = sscanf(line, " %15[a-z-] = \"%41[^\"]", label, key) == 2 && strcmp(label, name) == 0;
    }
    fclose(file);
    if (found && strlen(key) == KEY_LETTERS && zmq_setsockopt(socket, option, key, KEY_LETTERS + 1) == 0) return true;
    snprintf(message, CONTROLLER_MESSAGE_SIZE,
             "%s holds no %s; server_key is a NAME.key and client_key a NAME.key_secret from `keygen`", path, name);
    return false;
}

static bool secure(void *socket, const controller_options *options, char *message) {
    if (!options->server_key && !options->client_key) return true;
    if (!options->server_key || !options->client_key || !zmq_has("curve")) {
        snprintf(message, CONTROLLER_MESSAGE_SIZE, "CURVE needs both server_key and client_key, and a libzmq with it");
        return false;
    }
    return set_key(socket, ZMQ_CURVE_SERVERKEY, options->server_key, "public-key", message) &&
           set_key(socket, ZMQ_CURVE_PUBLICKEY, options->client_key, "public-key", message) &&
           set_key(socket, ZMQ_CURVE_SECRETKEY, options->client_key, "secret-key", message);
}

static bool set(void *socket, int option, int value) {
    return zmq_setsockopt(socket, option, &value, sizeof value) == 0;
}

bool controller_link_connect(controller_link *link, const controller_options *options, char *message) {
    size_t size = sizeof link->signal_fd;
    char lane[2 * CONTROLLER_SLOT_PATH];
    const char *endpoint = options->endpoint;
    zmq_msg_init(&link->message);
    if (strncmp(endpoint, "shm://", 6) == 0) {
        if (options->server_key || options->client_key) {
            snprintf(message, CONTROLLER_MESSAGE_SIZE, "the shared-memory lane takes no keys; leave them out");
            return false;
        }
        if (!controller_slot_open(&link->slot, endpoint + 6, lane, sizeof lane, message)) return false;
        endpoint = lane;
    }
    link->context = zmq_ctx_new();
    link->socket = link->context ? zmq_socket(link->context, ZMQ_DEALER) : NULL;
    if (link->socket && !secure(link->socket, options, message)) return false;
    /* IMMEDIATE: states are not queued for a server that is away, to be answered when they are long past.
     * Heartbeats: a server that lost power closes no connection. */
    if (!link->socket || !set(link->socket, ZMQ_LINGER, 0) || !set(link->socket, ZMQ_IMMEDIATE, 1) ||
        !set(link->socket, ZMQ_RECONNECT_IVL, RECONNECT_MS) || !set(link->socket, ZMQ_HEARTBEAT_IVL, HEARTBEAT_MS) ||
        !set(link->socket, ZMQ_HEARTBEAT_TIMEOUT, DEAD_AFTER_MS) ||
        !set(link->socket, ZMQ_IPV6, strchr(options->endpoint, '[') != NULL) ||
        zmq_getsockopt(link->socket, ZMQ_FD, &link->signal_fd, &size) != 0 ||
        zmq_connect(link->socket, endpoint) != 0) {
        snprintf(message, CONTROLLER_MESSAGE_SIZE,
                 "cannot connect to %s: %s; write tcp://HOST:PORT, ipc://PATH or shm://NAME", options->endpoint,
                 zmq_strerror(zmq_errno()));
        return false;
    }
    if (link->signal_fd < FD_SETSIZE) return true;
    snprintf(message, CONTROLLER_MESSAGE_SIZE, "too many files are open for select(); open the client before them");
    return false;
}

/* zmq_poll counts in whole milliseconds, so wait on the socket's own signal instead. */
static bool wait_for(controller_link *link, int event, int64_t until_us) {
    for (;;) {
        int events = 0;
        size_t size = sizeof events;
        if (zmq_getsockopt(link->socket, ZMQ_EVENTS, &events, &size) == 0 && (events & event)) return true;
        int64_t left_us = until_us - controller_link_now_us();
        if (left_us <= 0) return false;
        struct timespec left = {(time_t)(left_us / 1000000), (long)(left_us % 1000000) * 1000};
        fd_set signals;
        FD_ZERO(&signals);
        FD_SET(link->signal_fd, &signals);
        pselect(link->signal_fd + 1, &signals, NULL, NULL, &left, NULL);
    }
}

bool controller_link_send(controller_link *link, const void *frame, size_t size, int64_t until_us) {
    link->posted = NULL;
    return wait_for(link, ZMQ_POLLOUT, until_us) && zmq_send(link->socket, frame, size, ZMQ_DONTWAIT) >= 0;
}

bool controller_link_post(controller_link *link, const void *frame, size_t size) {
    if (!controller_slot_post(&link->slot, frame, size)) return controller_link_send(link, frame, size, 0);
    link->posted = frame;
    link->posted_size = size;
    return true;
}

bool controller_link_receive(controller_link *link, int64_t until_us) {
    const void *posted = link->posted;
    if (posted) {
        link->posted = NULL;
        if (!(link->frame = controller_slot_collect(&link->slot, &link->frame_size, until_us))) return false;
        if (link->frame_size) return true;
        if (!controller_link_send(link, posted, link->posted_size, until_us)) return false;
    }
    if (!wait_for(link, ZMQ_POLLIN, until_us)) return false;
    do {
        if (zmq_msg_recv(&link->message, link->socket, ZMQ_DONTWAIT) < 0) return false;
    } while (zmq_msg_more(&link->message));
    link->frame = zmq_msg_data(&link->message);
    link->frame_size = zmq_msg_size(&link->message);
    if (!posted) controller_slot_attach(&link->slot); /* this may be another server than before */
    return true;
}

void controller_link_close(controller_link *link) {
    zmq_msg_close(&link->message);
    controller_slot_close(&link->slot);
    if (link->socket) zmq_close(link->socket);
    while (link->context && zmq_ctx_term(link->context) != 0 && zmq_errno() == EINTR) continue;
}
