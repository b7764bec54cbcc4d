find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_Development.Module_FOUND)
  message(FATAL_ERROR "The headers of Python 3.11 or later are missing. "
                      "Install them with: apt-get install python3-dev")
endif()

file(GLOB sources CONFIGURE_DEPENDS native/*.c)
add_library(td_native MODULE ${sources})
set_target_properties(td_native PROPERTIES PREFIX "" OUTPUT_NAME _native SUFFIX .abi3.so)
target_compile_definitions(td_native PRIVATE Py_LIMITED_API=0x030B0000)
target_link_libraries(td_native PRIVATE Python::Module td_client)
install(TARGETS td_native LIBRARY DESTINATION tensord COMPONENT python)

# Outside a wheel's build, the source folder becomes a working package: the extension is put in it,
# and the programs are linked to where a wheel has them.
if(NOT SKBUILD)
  set(package ${CMAKE_CURRENT_SOURCE_DIR}/tensord)
  set_target_properties(td_native PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${package})
  file(CREATE_LINK ${CMAKE_RUNTIME_OUTPUT_DIRECTORY} ${package}/bin SYMBOLIC)
endif()

# All that the package needs, without the tests: every program of the layers below.
function(td_package_programs folder)
  get_directory_property(targets DIRECTORY ${folder} BUILDSYSTEM_TARGETS)
  foreach(target ${targets})
    get_target_property(type ${target} TYPE)
    get_target_property(optional ${target} EXCLUDE_FROM_ALL)
    if(type STREQUAL "EXECUTABLE" AND NOT optional)
      add_dependencies(td_package ${target})
    endif()
  endforeach()
  get_directory_property(children DIRECTORY ${folder} SUBDIRECTORIES)
  foreach(child ${children})
    td_package_programs(${child})
  endforeach()
endfunction()
add_custom_target(td_package DEPENDS td_native)
td_package_programs(${PROJECT_SOURCE_DIR})
