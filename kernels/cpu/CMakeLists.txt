td_require(SLEEF sleef libsleef-dev)
td_require(OPENBLAS openblas libopenblas-dev)

# Elements are moved as plain words, the offset of a window far into the padding may wrap, and only
# the vector code may fuse a multiply with an add.
function(td_cpu_objects name)
  add_library(${name} OBJECT ${ARGN})
  target_link_libraries(${name} PRIVATE td_runtime PkgConfig::SLEEF)
  target_compile_options(${name} PRIVATE -fno-strict-aliasing -fwrapv -fno-math-errno
                                         -ffp-contract=off)
  if(TENSORD_FUZZ) # a call at each comparison would slow the loops many times over
    target_compile_options(${name} PRIVATE -fno-sanitize-coverage=trace-cmp)
  endif()
  target_sources(td_kernels PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

function(td_cpu_instruction_set name)
  td_cpu_objects(td_cpu_${name} vector/isa.c)
  target_compile_definitions(td_cpu_${name} PRIVATE TD_ISA_TABLE=td_cpu_${name})
  target_compile_options(td_cpu_${name} PRIVATE -ffp-contract=fast ${ARGN})
endfunction()

file(GLOB sources CONFIGURE_DEPENDS *.c)
td_cpu_objects(td_cpu ${sources})
# OpenBLAS is opened at run time, see blas.c.
target_include_directories(td_cpu SYSTEM PRIVATE ${OPENBLAS_INCLUDE_DIRS})
if(CMAKE_C_COMPILER_ID STREQUAL GNU AND NOT TENSORD_SANITIZE)
  set_source_files_properties(loops.c cast.c formula.c PROPERTIES COMPILE_OPTIONS
                              "-O3;-fno-trapping-math;-g1")
endif()

td_cpu_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  td_cpu_instruction_set(avx2 -mavx2 -mfma -mf16c)
  td_cpu_instruction_set(avx512 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma)
endif()
target_link_libraries(td_kernels PUBLIC PkgConfig::SLEEF ${CMAKE_DL_LIBS})
