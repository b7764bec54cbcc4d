/* The extension's entry point, and conversions that all its parts use. */
#include "python-bindings/native/native.h"

#include <string.h>

PyObject *td_python_text(const char *text) {
    return PyUnicode_DecodeUTF8(text, (Py_ssize_t)strlen(text), "replace");
}

PyObject *td_python_raise(const td_error *error) {
    PyObject *errors = PyImport_ImportModule("tensord.errors");
    if (!errors)
        return NULL;
    PyObject *exception =
        PyObject_CallMethod(errors, "from_status", "ssN", td_status_name(error->status),
                            td_fault_name(error->fault), td_python_text(error->message));
    if (exception)
        PyErr_SetObject((PyObject *)Py_TYPE(exception), exception);
    Py_XDECREF(exception);
    Py_DECREF(errors);
    return NULL;
}

void td_python_append(PyObject **list, PyObject *item) {
    if (!item || PyList_Append(*list, item) < 0)
        Py_CLEAR(*list);
    Py_XDECREF(item);
}

PyObject *td_python_freeze(PyObject *list) {
    PyObject *tuple = list ? PyList_AsTuple(list) : NULL;
    Py_XDECREF(list);
    return tuple;
}

PyMODINIT_FUNC PyInit__native(void);

PyMODINIT_FUNC PyInit__native(void) {
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "tensord._native",
                                     .m_size = -1};
    PyObject *extension = PyModule_Create(&definition);
    if (extension && (PyModule_AddStringConstant(extension, "VERSION", TD_VERSION) < 0 ||
                      !td_python_add_assembly(extension) || !td_python_add_client(extension) ||
                      !td_python_add_items(extension) || !td_python_add_requests(extension)))
        Py_CLEAR(extension);
    return extension;
}
