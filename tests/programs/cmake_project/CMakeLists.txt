# A project for `ctest -j2` to run: three of the round-trip cases.
cmake_minimum_required(VERSION 3.13)
project(cases C)
enable_testing()
include_directories(../../cases)

foreach(case races/counters threads/mutex processes/fork)
  get_filename_component(name ${case} NAME)
  add_executable(${name} ../../cases/${case}.c)
  target_link_libraries(${name} -pthread)
  add_test(NAME ${name} COMMAND ${name})
endforeach()
