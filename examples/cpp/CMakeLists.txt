# cmake -S . -B build -DLIBTORCH=/path/to/libtorch && cmake --build build
# LIBTORCH may also be the folder of the Python package `torch`.
cmake_minimum_required(VERSION 3.18)
project(predict CXX)

find_library(TORCH_CPU torch_cpu HINTS ${LIBTORCH}/lib REQUIRED)
find_library(C10 c10 HINTS ${LIBTORCH}/lib REQUIRED)

add_executable(predict predict.cpp)
target_compile_features(predict PRIVATE cxx_std_20)
target_include_directories(predict SYSTEM PRIVATE ${LIBTORCH}/include)
target_link_libraries(predict PRIVATE ${TORCH_CPU} ${C10} ${CMAKE_DL_LIBS})
