cmake_minimum_required(VERSION 3.16)
project(driver LANGUAGES C)

add_compile_options(-g -O1 -Wall -Wextra -Wpedantic -Werror -fsanitize=address,undefined -fno-sanitize-recover=all)
add_link_options(-fsanitize=address,undefined)
add_subdirectory(../../../examples/rigs/c example)

# With msgpack linked statically, the wrappers count its allocations with the client's, and leave out libzmq's.
find_library(STATIC_MSGPACK NAMES libmsgpack-c.a libmsgpackc.a REQUIRED)
add_executable(driver driver.c)
target_link_libraries(driver PRIVATE controller_client ${STATIC_MSGPACK})
target_link_options(driver PRIVATE -Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=strdup,--wrap=clock_gettime)
