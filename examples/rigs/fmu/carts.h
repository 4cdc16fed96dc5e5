/* Two carts on springs, with a shaker on the second: the model behind both FMI interfaces.
 *
 * It also keeps the standard's state machine for co-simulation, and aborts on any call that this does not allow.
 */
#ifndef CARTS_H
#define CARTS_H

#include <stdbool.h>
#include <stddef.h>

/* Value references. In FMI 3 an array has the reference of its first element. */
enum { X = 0, Y = 4, U = 8, STIFFNESS = 10, SHAKE, FAILURE_TIME, TIME, LAG, FAILURE, VALUES };

typedef enum { INSTANTIATED = 1, INITIALISING = 2, STEPPING = 4, STEP_FAILED = 8, TERMINATED = 16, FAILED = 32,
               FATAL = 64 } Mode;

/* What happens at FAILURE_TIME, to show how an importer takes it. */
typedef enum { NO_FAILURE, ERROR, FATAL_ERROR, CRASH, NOT_A_NUMBER, DISCARD, END } Failure;

typedef struct {
    double values[VALUES], late_u[2];
    Mode mode;
    bool set_since_step;
} Carts;

void carts_require(bool condition, const char *call);
void carts_enter(Carts *carts, const char *call, int allowed_modes, Mode next); /* next is 0 to stay */
void carts_initialise(Carts *carts);
double carts_get(Carts *carts, unsigned reference);
void carts_set(Carts *carts, unsigned reference, double value);
Failure carts_step(Carts *carts, double time, double dt);

#endif
