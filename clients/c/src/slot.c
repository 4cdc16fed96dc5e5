#define _GNU_SOURCE

#include "slot.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "link.h"

#define SAY(...) snprintf(message, CONTROLLER_MESSAGE_SIZE, __VA_ARGS__)

#ifdef __linux__

enum { BOX = CONTROLLER_SLOT_BOX, SLOTS = 128, FILE_SIZE = BOX * (1 + 2 * SLOTS), HEAD = 12, CHECKSUM = 4 };
enum { VERSION = 1, VERSION_WORD = 1, SEED_WORD = 2, ASLEEP_WORD = 8, FIRST_BELL_WORD = 16, LONGEST_NAME = 48 };
enum { LARGEST_FRAME = BOX - HEAD - CHECKSUM, QUICK_US = 8, SPIN_US = 300, LONGEST_NAP_US = 1000 };

static uint64_t *word(const controller_slot *slot, size_t index) { return (uint64_t *)(void *)slot->map + index; }

static uint32_t checksum(const controller_slot *slot, const unsigned char *bytes, size_t size) {
    uint32_t crc = ~slot->seed;
    for (size_t i = 0; i < size; i++) crc = slot->crc_table[(crc ^ bytes[i]) & 0xFF] ^ crc >> 8;
    return ~crc;
}

/* Anyone can make a folder in /dev/shm, so one that is not this user's alone is refused. */
static bool claim_folder(const controller_slot *slot) {
    struct stat found;
    if (mkdir(slot->folder, 0700) != 0 && errno != EEXIST) return false;
    if (lstat(slot->folder, &found) != 0) return false;
    errno = EPERM;
    return S_ISDIR(found.st_mode) && found.st_uid == geteuid() && !(found.st_mode & 077);
}

bool controller_slot_open(controller_slot *slot, const char *name, char *endpoint, size_t size, char *message) {
    size_t length = strspn(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-");
    if (!length || length > LONGEST_NAME || name[length] || strchr("_.-", name[0])) {
        SAY("%.100s cannot name a shared-memory lane; use up to 48 letters, digits, _, . and -", name);
        return false;
    }
    snprintf(slot->folder, sizeof slot->folder, "/dev/shm/controller-service-%lu-%.48s", (unsigned long)geteuid(), name);
    slot->file = slot->bell = -1;
    if (!claim_folder(slot)) {
        SAY("%s is not a folder that only you can open (%s); remove it, or choose another name", slot->folder,
            strerror(errno));
        return false;
    }
    for (uint32_t i = 0; i < 256; i++) {
        uint32_t crc = i;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
        slot->crc_table[i] = crc;
    }
    snprintf(endpoint, size, "ipc://%s/socket", slot->folder);
    return true;
}

static void detach(controller_slot *slot) {
    if (slot->map) munmap(slot->map, FILE_SIZE);
    if (slot->file >= 0) close(slot->file);
    if (slot->bell >= 0) close(slot->bell);
    slot->map = NULL;
    slot->file = slot->bell = -1;
}

/* The lock on a byte of the file is the kernel's to undo, should this process be killed. */
static bool take_slot(controller_slot *slot) {
    if (memcmp(slot->map, "CTRLSLOT", 8) != 0 || *word(slot, VERSION_WORD) != VERSION) return false;
    slot->seed = (uint32_t)*word(slot, SEED_WORD);
    slot->token = (uint64_t)controller_link_now_us() * 1000;
    for (slot->index = 0; slot->index < SLOTS; slot->index++) {
        struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = slot->index, .l_len = 1};
        if (fcntl(slot->file, F_OFD_SETLK, &lock) == 0) return true;
    }
    return false;
}

void controller_slot_attach(controller_slot *slot) {
    char path[CONTROLLER_SLOT_PATH + 8];
    struct stat found;
    if (!slot->folder[0]) return;
    snprintf(path, sizeof path, "%s/slots", slot->folder);
    if (stat(path, &found) != 0 || (slot->map && found.st_ino == slot->inode)) return;
    detach(slot);
    if (!claim_folder(slot)) return;
    slot->file = open(path, O_RDWR | O_NOFOLLOW | O_CLOEXEC);
    snprintf(path, sizeof path, "%s/bell", slot->folder);
    slot->bell = open(path, O_RDWR | O_NOFOLLOW | O_CLOEXEC | O_NONBLOCK); /* with a reader, there is no SIGPIPE */
    if (slot->bell >= 0 && fstat(slot->file, &found) == 0 && found.st_size == FILE_SIZE) {
        void *map = mmap(NULL, FILE_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, slot->file, 0);
        slot->map = map == MAP_FAILED ? NULL : map;
        slot->inode = found.st_ino;
    }
    if (!slot->map || !take_slot(slot)) detach(slot);
}

static void ring(const controller_slot *slot) {
    ssize_t written = write(slot->bell, "", 1);
    (void)written; /* a full pipe wakes the server too */
}

bool controller_slot_post(controller_slot *slot, const void *frame, size_t size) {
    if (!slot->map || size > LARGEST_FRAME) return false;
    uint32_t length = (uint32_t)size;
    slot->token++;
    memcpy(slot->box, &slot->token, 8);
    memcpy(slot->box + 8, &length, 4);
    memcpy(slot->box + HEAD, frame, size);
    uint32_t crc = checksum(slot, slot->box, HEAD + size);
    memcpy(slot->box + HEAD + size, &crc, CHECKSUM);
    memcpy(slot->map + BOX * (1 + 2 * (size_t)slot->index), slot->box, HEAD + size + CHECKSUM);
    __atomic_store_n(word(slot, FIRST_BELL_WORD + (size_t)slot->index), slot->token, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(word(slot, ASLEEP_WORD), __ATOMIC_SEQ_CST)) ring(slot);
    return true;
}

static bool copy_reply(controller_slot *slot, size_t *size) {
    size_t at = BOX * (2 + 2 * (size_t)slot->index);
    uint32_t length, crc;
    if (__atomic_load_n(word(slot, at / 8), __ATOMIC_ACQUIRE) != slot->token) return false;
    memcpy(&length, slot->map + at + 8, 4);
    if (length > LARGEST_FRAME) return false;
    memcpy(slot->box, &slot->token, 8);
    memcpy(slot->box + 8, slot->map + at + 8, HEAD - 8 + length + CHECKSUM);
    memcpy(&crc, slot->box + HEAD + length, CHECKSUM);
    *size = length;
    return crc == checksum(slot, slot->box, HEAD + length);
}

const void *controller_slot_collect(controller_slot *slot, size_t *size, int64_t until_us) {
    int64_t began_us = controller_link_now_us();
    while (!copy_reply(slot, size)) {
        int64_t now_us = controller_link_now_us(), waited_us = now_us - began_us, left_us = until_us - now_us;
        if (left_us <= 0) {
            controller_slot_attach(slot);
            return NULL;
        }
        if (waited_us >= SPIN_US && left_us >= SPIN_US) {
            int64_t nap_us = waited_us - SPIN_US < left_us - SPIN_US / 2 ? waited_us - SPIN_US : left_us - SPIN_US / 2;
            struct timespec nap = {0, 1000 * (long)(nap_us < LONGEST_NAP_US ? nap_us : LONGEST_NAP_US)};
            ring(slot);
            nanosleep(&nap, NULL);
        } else if (waited_us >= QUICK_US) {
            sched_yield(); /* the server may be waiting for this core */
        }
    }
    return slot->box + HEAD;
}

void controller_slot_close(controller_slot *slot) {
    if (!slot->folder[0]) return;
    detach(slot);
    int folder = open(slot->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0) return;
    if (faccessat(folder, "socket", F_OK, 0) != 0 && flock(folder, LOCK_EX | LOCK_NB) == 0) rmdir(slot->folder);
    close(folder);
}

#else

bool controller_slot_open(controller_slot *slot, const char *name, char *endpoint, size_t size, char *message) {
    (void)slot, (void)name, (void)endpoint, (void)size;
    SAY("the shared-memory lane needs Linux; use tcp://127.0.0.1:PORT");
    return false;
}

void controller_slot_attach(controller_slot *slot) { (void)slot; }

bool controller_slot_post(controller_slot *slot, const void *frame, size_t size) {
    (void)slot, (void)frame, (void)size;
    return false;
}

const void *controller_slot_collect(controller_slot *slot, size_t *size, int64_t until_us) {
    (void)slot, (void)size, (void)until_us;
    return NULL;
}

void controller_slot_close(controller_slot *slot) { (void)slot; }

#endif
