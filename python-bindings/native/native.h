/* What the files of the extension tensord._native share. _native.pyi states its interface. */
#ifndef TD_NATIVE_NATIVE_H
#define TD_NATIVE_NATIVE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "runtime/base/error.h"
#include "runtime/base/memory.h"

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

static inline td_bytes td_python_bytes(const Py_buffer *view) {
    return (td_bytes){view->buf, (size_t)view->len};
}

/* Each adds its part to the extension. False means that an exception is set. */
bool td_python_add_assembly(PyObject *extension);

#endif
