cmake_minimum_required(VERSION 3.16)
project(stage LANGUAGES C)

add_subdirectory(../../../clients/c client)
add_executable(stage stage.c)
target_link_libraries(stage PRIVATE controller_client m)
