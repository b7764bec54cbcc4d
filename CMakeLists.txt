cmake_minimum_required(VERSION 3.22)
project(tensord VERSION 0.1.0 LANGUAGES C)

option(TENSORD_TESTS "Build the C tests" OFF)
option(TENSORD_BINDINGS "Build the Python extension" OFF)
option(TENSORD_FUZZ "Build the fuzzers among the tests; needs clang" OFF)
option(TENSORD_WERROR "Treat compiler warnings as errors" OFF)
set(TENSORD_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
# The server looks for its device programs beside itself.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

add_compile_definitions(_GNU_SOURCE TD_VERSION="${PROJECT_VERSION}")
add_compile_options(-Wall -Wextra -Wshadow -Wvla -Wformat=2 -Wno-missing-field-initializers
                    $<$<COMPILE_LANGUAGE:C>:-Wmissing-prototypes>)
if(TENSORD_WERROR)
  add_compile_options(-Werror)
endif()
if(TENSORD_SANITIZE)
  add_compile_options(-fsanitize=${TENSORD_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -UNDEBUG)
  add_link_options(-fsanitize=${TENSORD_SANITIZE})
endif()
if(TENSORD_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link -O1 -gline-tables-only)
endif()

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

# Finds a library through pkg-config as PkgConfig::<target>, or names the package that has it.
function(td_require target module package)
  pkg_check_modules(${target} QUIET IMPORTED_TARGET GLOBAL ${module})
  if(NOT ${target}_FOUND)
    message(FATAL_ERROR "${module} is missing. Install it with: apt-get install ${package}")
  endif()
endfunction()

add_subdirectory(runtime)
add_subdirectory(kernels)
add_subdirectory(sched)
add_subdirectory(proto)

if(TENSORD_BINDINGS)
  add_subdirectory(python-bindings)
endif()

if(TENSORD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
