/* The assembler, the verifier and the tables of opcodes and element types, for Python. */
#include "python-bindings/native/native.h"

#include "runtime/asm/assembly.h"
#include "runtime/isa/opcodes.h"
#include "runtime/module/archive.h"

/* Borrows each blob's memory through `views`, which has room for all of them, and assembles. */
static PyObject *assemble_with(td_assembly source, PyObject *blobs, Py_buffer *views,
                               td_bytes *bytes) {
    size_t held = 0;
    for (; held < source.blob_count; held++) {
        PyObject *blob = PyTuple_GetItem(blobs, (Py_ssize_t)held);
        if (PyObject_GetBuffer(blob, &views[held], PyBUF_SIMPLE) < 0)
            break;
        bytes[held] = td_python_bytes(&views[held]);
    }
    PyObject *result = NULL;
    if (held == source.blob_count) {
        td_text module = {0};
        td_error error;
        td_status status;
        source.blobs = bytes;
        TD_WITHOUT_GIL(status = td_assemble(&source, &module, &error));
        result = status == TD_OK ? PyBytes_FromStringAndSize(module.data, (Py_ssize_t)module.size)
                                 : td_python_raise(&error);
        td_text_free(&module);
    }
    while (held > 0)
        PyBuffer_Release(&views[--held]);
    return result;
}

static PyObject *assemble(PyObject *Py_UNUSED(self), PyObject *arguments, PyObject *keywords) {
    static char *names[] = {"text", "blobs", "name", NULL};
    const char *text, *name = "<assembly>";
    Py_ssize_t size;
    PyObject *given = NULL;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "s#|Os:assemble", names, &text, &size,
                                     &given, &name))
        return NULL;
    PyObject *blobs = given ? PySequence_Tuple(given) : PyTuple_New(0);
    if (!blobs)
        return NULL;
    td_assembly source = {.text = {(const uint8_t *)text, (size_t)size},
                          .name = name,
                          .blob_count = (size_t)PyTuple_Size(blobs)};
    Py_buffer *views = td_new(Py_buffer, source.blob_count);
    td_bytes *bytes = td_new(td_bytes, source.blob_count);
    PyObject *result =
        views && bytes ? assemble_with(source, blobs, views, bytes) : PyErr_NoMemory();
    td_free(views);
    td_free(bytes);
    Py_DECREF(blobs);
    return result;
}

/* NULL means that an exception is set. */
static td_module *load(PyObject *bytes) {
    Py_buffer view;
    if (PyObject_GetBuffer(bytes, &view, PyBUF_SIMPLE) < 0)
        return NULL;
    td_module *module;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_module_load(td_python_bytes(&view), &module, &error));
    PyBuffer_Release(&view);
    if (status != TD_OK)
        td_python_raise(&error);
    return module;
}

static PyObject *verify(PyObject *Py_UNUSED(self), PyObject *bytes) {
    td_module *module = load(bytes);
    if (!module)
        return NULL;
    td_module_release(module);
    return Py_NewRef(Py_None);
}

static td_status link_members(td_archive *archive, td_text *out, td_error *error) {
    td_text stored = {0}; /* Writing it works out what each member needs. */
    td_status status = td_archive_write(archive, &stored, error);
    td_text_free(&stored);
    return status ? status : td_archive_link(archive, out, error);
}

static PyObject *link_modules(PyObject *Py_UNUSED(self), PyObject *pairs) {
    td_archive archive = {.renames = true};
    td_text linked = {0};
    td_error error;
    td_status status = TD_OK;
    Py_ssize_t count = PyList_Size(pairs), added = 0;
    for (; added < count && !status; added++) {
        const char *name;
        Py_buffer view;
        if (!PyArg_ParseTuple(PyList_GetItem(pairs, added), "sy*:link", &name, &view))
            break;
        status = td_archive_add(&archive, name, td_python_bytes(&view), &error);
        PyBuffer_Release(&view);
    }
    PyObject *result = NULL;
    if (added == count && !status) {
        TD_WITHOUT_GIL(status = link_members(&archive, &linked, &error));
        result = status ? NULL : PyBytes_FromStringAndSize(linked.data, linked.size);
    }
    td_archive_free(&archive);
    td_text_free(&linked);
    return status ? td_python_raise(&error) : result;
}

static PyObject *disassemble(PyObject *Py_UNUSED(self), PyObject *bytes) {
    td_module *module = load(bytes);
    if (!module)
        return NULL;
    td_text text = {0};
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_disassemble(module, &text, &error));
    PyObject *result = status == TD_OK ? PyUnicode_FromStringAndSize(text.data, text.size)
                                       : td_python_raise(&error);
    td_text_free(&text);
    td_module_release(module);
    return result;
}

static PyObject *opcodes(PyObject *Py_UNUSED(self), PyObject *Py_UNUSED(nothing)) {
    PyObject *rows = PyList_New(0);
    for (size_t i = 0; rows && i < td_opcode_count; i++) {
        const td_opcode_info *row = &td_opcodes[i];
        td_python_append(&rows, Py_BuildValue("sIsIIs", row->name, (unsigned)row->opcode,
                                              row->operands, row->cost, row->flags, row->meaning));
    }
    return rows;
}

static PyObject *dtypes(PyObject *Py_UNUSED(self), PyObject *Py_UNUSED(nothing)) {
    PyObject *names = PyList_New(0);
    for (td_dtype dtype = 0; names && dtype < TD_DTYPE_COUNT; dtype++)
        td_python_append(&names, td_python_text(td_dtype_name(dtype)));
    return names;
}

bool td_python_add_assembly(PyObject *extension) {
    static PyMethodDef functions[] = {
        {"assemble", (PyCFunction)(void (*)(void))assemble, METH_VARARGS | METH_KEYWORDS},
        {"disassemble", disassemble, METH_O},
        {"link", link_modules, METH_O},
        {"verify", verify, METH_O},
        {"opcodes", opcodes, METH_NOARGS},
        {"dtypes", dtypes, METH_NOARGS},
        {0},
    };
    return PyModule_AddFunctions(extension, functions) == 0;
}
