/* A slot of the shared-memory lane, on Linux. proto/README.md has the layout. */
#ifndef CONTROLLER_SLOT_H
#define CONTROLLER_SLOT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { CONTROLLER_SLOT_BOX = 4096, CONTROLLER_SLOT_PATH = 128 };

typedef struct {
    char folder[CONTROLLER_SLOT_PATH]; /* empty unless the endpoint is shm://NAME */
    unsigned char *map;                /* NULL while this client has no slot */
    int file, bell, index;
    uint64_t inode, token;
    uint32_t seed, crc_table[256];
    unsigned char box[CONTROLLER_SLOT_BOX]; /* a copy of the reply */
} controller_slot;

/* Check the lane's folder, and write the endpoint of its socket. On failure the cause is in `message`. */
bool controller_slot_open(controller_slot *slot, const char *name, char *endpoint, size_t size, char *message);

/* Take a slot in the present server's file, unless that is done. With none to be had, the socket serves. */
void controller_slot_attach(controller_slot *slot);

/* False if there is no slot, or the frame is too large for one. */
bool controller_slot_post(controller_slot *slot, const void *frame, size_t size);

/* The reply to the latest post, or NULL if none has come by that time. A size of zero means that it was declined. */
const void *controller_slot_collect(controller_slot *slot, size_t *size, int64_t until_us);

void controller_slot_close(controller_slot *slot);

#endif
