td_require(ZMQ libzmq libzmq3-dev)
td_require(SODIUM libsodium libsodium-dev)
td_require(JANSSON jansson libjansson-dev)
td_require(FFI libffi libffi-dev)
# The packer is all in its headers. Debian 13 renamed the pkg-config file, so it is not used.
find_path(MSGPACK_INCLUDE_DIR msgpack/pack.h)
if(NOT MSGPACK_INCLUDE_DIR)
  message(FATAL_ERROR "msgpack-c is missing. Install it with: apt-get install libmsgpack-dev")
endif()

file(GLOB sources CONFIGURE_DEPENDS wire/*.c client/*.c)
add_library(td_client STATIC ${sources})
target_include_directories(td_client PUBLIC include PRIVATE ${MSGPACK_INCLUDE_DIR})
target_link_libraries(td_client PUBLIC td_runtime PkgConfig::ZMQ)

file(GLOB sources CONFIGURE_DEPENDS server/*.c cli/*.c)
list(FILTER sources EXCLUDE REGEX "/main\\.c$")
add_library(td_proto STATIC ${sources})
target_link_libraries(td_proto PUBLIC td_client td_sched PRIVATE PkgConfig::SODIUM PkgConfig::JANSSON
                      PkgConfig::FFI ${CMAKE_DL_LIBS})

add_executable(tensord cli/main.c)
target_link_libraries(tensord PRIVATE td_proto)
install(TARGETS tensord RUNTIME COMPONENT server)

# Hidden visibility leaves only what is marked TD_PUBLIC.
add_library(td_library SHARED $<TARGET_OBJECTS:td_client>)
target_link_libraries(td_library PRIVATE td_runtime PkgConfig::ZMQ)
target_link_options(td_library PRIVATE LINKER:--gc-sections)
set_target_properties(td_library PROPERTIES OUTPUT_NAME tensord VERSION ${PROJECT_VERSION}
                                            SOVERSION ${PROJECT_VERSION_MAJOR})
install(TARGETS td_library LIBRARY COMPONENT client)
install(DIRECTORY include/ ${PROJECT_SOURCE_DIR}/runtime/include/ TYPE INCLUDE COMPONENT client)
