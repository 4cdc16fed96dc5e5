/* A DEALER socket, and for shm://NAME a slot beside it. Every call ends by a given time on the monotonic clock. */
#ifndef CONTROLLER_LINK_H
#define CONTROLLER_LINK_H

#include <stdbool.h>
#include <zmq.h>

#include "controller_client.h"
#include "slot.h"

typedef struct {
    void *context;
    void *socket;
    int signal_fd;
    zmq_msg_t message;
    controller_slot slot;
    const void *posted; /* the step whose reply is awaited in the slot, if there is one */
    size_t posted_size;
    const void *frame; /* the last one received */
    size_t frame_size;
} controller_link;

int64_t controller_link_now_us(void);

/* Close the link even if this fails; the cause is then in `message`. */
bool controller_link_connect(controller_link *link, const controller_options *options, char *message);
bool controller_link_send(controller_link *link, const void *frame, size_t size, int64_t until_us);
/* Send a step without waiting, by the slot if possible. The frame must stay as it is until its reply has come. */
bool controller_link_post(controller_link *link, const void *frame, size_t size);
bool controller_link_receive(controller_link *link, int64_t until_us);
void controller_link_close(controller_link *link);

#endif
