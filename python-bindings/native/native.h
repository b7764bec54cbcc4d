/* What the files of the extension tensord._native share. _native.pyi states its interface. */
#ifndef TD_NATIVE_NATIVE_H
#define TD_NATIVE_NATIVE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "runtime/base/error.h"
#include "runtime/base/memory.h"

#include <tensord/client.h>

/* The names of the capsules that own a td_client, a td_remote_module and a td_request. */
#define TD_CLIENT_CAPSULE "tensord.Connection"
#define TD_MODULE_CAPSULE "tensord.RemoteModule"
#define TD_REQUEST_CAPSULE "tensord.Request"

/* Runs a statement that touches no Python object while other threads go on. */
#define TD_WITHOUT_GIL(...)                                                                        \
    do {                                                                                           \
        PyThreadState *thread_ = PyEval_SaveThread();                                              \
        __VA_ARGS__;                                                                               \
        PyEval_RestoreThread(thread_);                                                             \
    } while (0)

/* Raises the class of tensord.errors that stands for `error`, and returns NULL. */
PyObject *td_python_raise(const td_error *error);

/* Bytes that are not UTF-8, as in a message that was cut short, are replaced. */
PyObject *td_python_text(const char *text);

/* Appends `item`, a new reference or NULL. On failure *list is released and becomes NULL. */
void td_python_append(PyObject **list, PyObject *item);

/* Turns `list`, a new reference or NULL, into a tuple. */
PyObject *td_python_freeze(PyObject *list);

static inline td_bytes td_python_bytes(const Py_buffer *view) {
    return (td_bytes){view->buf, (size_t)view->len};
}

/* A converter for the "O&" of PyArg_ParseTuple. */
int td_python_client(PyObject *capsule, void *out);

/* Zeroed memory that lives as long as the list `arena`. */
void *td_python_allocate(PyObject *arena, size_t count, size_t size);

/* Reads a Value of _native.pyi. *out points into `value` and `arena`. */
bool td_python_to_item(PyObject *value, PyObject *arena, td_item *out);

/* Tensors and arrays are made by the methods of `maker`, as _native.pyi describes. */
PyObject *td_python_from_item(const td_item *item, PyObject *maker);

/* Each adds its part to the extension. False means that an exception is set. */
bool td_python_add_assembly(PyObject *extension);
bool td_python_add_client(PyObject *extension);
bool td_python_add_items(PyObject *extension);
bool td_python_add_requests(PyObject *extension);

#endif
