td_require(LZ4 liblz4 liblz4-dev)
find_library(UNISTRING_LIBRARY unistring)
if(NOT UNISTRING_LIBRARY)
  message(FATAL_ERROR "libunistring is missing. Install it with: apt-get install libunistring-dev")
endif()

file(GLOB sources CONFIGURE_DEPENDS */*.c)
add_library(td_runtime STATIC ${sources})
target_include_directories(td_runtime PUBLIC ${PROJECT_SOURCE_DIR} include)
target_link_libraries(td_runtime PUBLIC Threads::Threads m PRIVATE PkgConfig::LZ4 ${UNISTRING_LIBRARY})

# The interpreter's sqrt need not set errno, and it rounds every product.
set_source_files_properties(vm/interpret.c PROPERTIES COMPILE_OPTIONS
  "-fno-math-errno;-fno-tree-vectorize;-ffp-contract=off")

set_source_files_properties(vm/simd.c PROPERTIES COMPILE_OPTIONS -ffp-contract=off)

# Inputs are restamped, so the hash has nothing to teach a fuzzer.
if(TENSORD_FUZZ)
  set_source_files_properties(base/blake3.c PROPERTIES COMPILE_OPTIONS -fno-sanitize=fuzzer-no-link)
endif()
