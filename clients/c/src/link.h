/* A DEALER socket whose every call ends by a given time on the monotonic clock. */
#ifndef CONTROLLER_LINK_H
#define CONTROLLER_LINK_H

#include <stdbool.h>
#include <zmq.h>

#include "controller_client.h"

typedef struct {
    void *context;
    void *socket;
    int signal_fd;
    zmq_msg_t frame; /* the last one received */
} controller_link;

int64_t controller_link_now_us(void);

/* Close the link even if this fails; the cause is then in `message`. */
bool controller_link_connect(controller_link *link, const controller_options *options, char *message);
bool controller_link_send(controller_link *link, const void *frame, size_t size, int64_t until_us);
bool controller_link_receive(controller_link *link, int64_t until_us);
void controller_link_close(controller_link *link);

#endif
