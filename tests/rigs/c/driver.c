/* Lets a test use the client. Options come as KEY=VALUE arguments. Each line of input is x, or x and u_applied; after
 * an "m" that step's deadline passes at once, after an "r" it is a reference, and an "e" is a restart. Each line of
 * output is "result next_step allocations u...|message". */
#include <controller_client.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static long allocations;

#define COUNTED(name, parameters, arguments) \
    void *__real_##name parameters;          \
    void *__wrap_##name parameters {         \
        allocations++;                       \
        return __real_##name arguments;      \
    }
COUNTED(malloc, (size_t size), (size))
COUNTED(calloc, (size_t count, size_t size), (count, size))
COUNTED(realloc, (void *block, size_t size), (block, size))
COUNTED(strdup, (const char *text), (text))

static long leap_s, ahead_s;

int __real_clock_gettime(clockid_t clock, struct timespec *now);
int __wrap_clock_gettime(clockid_t clock, struct timespec *now) {
    int failed = __real_clock_gettime(clock, now);
    now->tv_sec += ahead_s += leap_s;
    return failed;
}

static const char *text(char **arguments, const char *key) {
    size_t length = strlen(key);
    for (; *arguments; arguments++) {
        if (strncmp(*arguments, key, length) == 0 && (*arguments)[length] == '=') return *arguments + length + 1;
    }
    return NULL;
}

static long number(char **arguments, const char *key) { return text(arguments, key) ? atol(text(arguments, key)) : 0; }

int main(int argc, char **argv) {
    static char config[1 << 20], line[1 << 16], message[CONTROLLER_MESSAGE_SIZE];
    static double values[2048];
    controller_options options = {
        .endpoint = text(argv, "endpoint"),
        .loop = text(argv, "loop"),
        .n_x = number(argv, "n_x"),
        .n_u = number(argv, "n_u"),
        .deadline_us = number(argv, "deadline_us"),
        .timeout_ms = number(argv, "timeout_ms"),
        .max_misses = number(argv, "max_misses"),
        .fallback = number(argv, "fallback"),
        .server_key = text(argv, "server_key"),
        .client_key = text(argv, "client_key"),
    };
    if (argc > 1 && text(argv, "config")) {
        FILE *file = fopen(text(argv, "config"), "rb");
        options.config = config;
        options.config_size = fread(config, 1, sizeof config, file);
        fclose(file);
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    controller_client *client = controller_open(&options, message);
    printf("%d %ld %ld|%s\n", client ? 0 : -1, client ? (long)controller_next_step(client) : 0, allocations, message);
    double *u = malloc(options.n_u * sizeof(double));
    while (client && fgets(line, sizeof line, stdin)) {
        size_t count = 0;
        char kind = line[0];
        char *numbers = line + (kind == 'r' || kind == 'm');
        for (char *word = strtok(numbers, " \n"); word; word = strtok(NULL, " \n")) values[count++] = atof(word);
        leap_s = kind == 'm' ? 3600 : 0;
        allocations = 0;
        if (kind == 'r' || kind == 'e') {
            bool done = kind == 'r' ? controller_set_reference(client, values) : controller_restart(client);
            printf("%d 0 %ld|%s\n", done ? 0 : -1, allocations, controller_message(client));
            continue;
        }
        int result = controller_step(client, values, count > options.n_x ? values + options.n_x : NULL, u);
        printf("%d %ld %ld", result, (long)controller_next_step(client), allocations);
        for (size_t i = 0; i < options.n_u; i++) printf(" %.17g", u[i]);
        printf("|%s\n", controller_message(client));
    }
    free(u);
    controller_close(client);
    return 0;
}
