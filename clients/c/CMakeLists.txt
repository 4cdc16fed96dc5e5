cmake_minimum_required(VERSION 3.16)
project(controller_client LANGUAGES C)

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
pkg_check_modules(ZMQ REQUIRED IMPORTED_TARGET libzmq>=4.2)
# The library was renamed in its version 6.
pkg_search_module(MSGPACK REQUIRED IMPORTED_TARGET msgpack-c msgpack)

add_library(controller_client src/client.c src/law.c src/link.c src/shadow.c src/slot.c src/wire.c)
set_target_properties(controller_client PROPERTIES
    C_STANDARD 99 C_EXTENSIONS OFF POSITION_INDEPENDENT_CODE ON PUBLIC_HEADER include/controller_client.h)
target_include_directories(controller_client PUBLIC include)
target_link_libraries(controller_client PRIVATE PkgConfig::ZMQ PkgConfig::MSGPACK)
install(TARGETS controller_client)
