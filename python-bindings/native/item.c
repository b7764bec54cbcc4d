/* Python values to the client library's items, and back. */
#include "python-bindings/native/native.h"

#include "runtime/base/dtype.h"

/* ---- Arguments ---- */

void *td_python_allocate(PyObject *arena, size_t count, size_t size) {
    PyObject *block =
        PyObject_CallFunction((PyObject *)&PyByteArray_Type, "n", (Py_ssize_t)(count * size));
    void *memory = block && PyList_Append(arena, block) == 0 ? PyByteArray_AsString(block) : NULL;
    Py_XDECREF(block);
    return memory;
}

static bool read_tensor(PyObject *tensor, PyObject *arena, td_item *out) {
    int dtype;
    PyObject *array;
    Py_buffer view;
    if (!PyArg_ParseTuple(tensor, "iO", &dtype, &array) ||
        PyObject_GetBuffer(array, &view, PyBUF_ND) < 0)
        return false;
    int64_t *shape = td_python_allocate(arena, (size_t)view.ndim, sizeof *shape);
    for (int axis = 0; shape && axis < view.ndim; axis++)
        shape[axis] = view.shape[axis];
    /* The elements stay where they are after the view's release, as the request keeps `array`. */
    *out = (td_item){TD_ITEM_TENSOR, .tensor = {(td_dtype)dtype, view.ndim, shape, view.buf}};
    PyBuffer_Release(&view);
    return shape != NULL;
}

static bool read_sequence(PyObject *sequence, td_item_kind kind, PyObject *arena, td_item *out) {
    Py_ssize_t count = PySequence_Size(sequence);
    td_item *items = td_python_allocate(arena, (size_t)count, sizeof *items);
    if (!items || Py_EnterRecursiveCall(" in an argument"))
        return false;
    bool good = true;
    for (Py_ssize_t i = 0; good && i < count; i++) {
        PyObject *item =
            kind == TD_ITEM_LIST ? PyList_GetItem(sequence, i) : PyTuple_GetItem(sequence, i);
        good = item && td_python_to_item(item, arena, &items[i]);
    }
    Py_LeaveRecursiveCall();
    *out = (td_item){kind, .list = {items, (size_t)count}};
    return good;
}

/* A map or a set comes as {its kind: a tuple of its items}, as its keys need not be hashable. */
static bool read_keyed(PyObject *wrapper, PyObject *arena, td_item *out) {
    PyObject *map = PyDict_GetItemString(wrapper, "map");
    PyObject *items = map ? map : PyDict_GetItemString(wrapper, "set");
    if (items)
        return read_sequence(items, map ? TD_ITEM_MAP : TD_ITEM_SET, arena, out);
    PyErr_SetString(PyExc_TypeError, "a dict must wrap a map or a set");
    return false;
}

bool td_python_to_item(PyObject *value, PyObject *arena, td_item *out) {
    if (PyDict_Check(value))
        return read_keyed(value, arena, out);
    if (PyList_Check(value))
        return read_sequence(value, TD_ITEM_LIST, arena, out);
    if (PyTuple_CheckExact(value))
        return read_sequence(value, TD_ITEM_TUPLE, arena, out);
    if (PyTuple_Check(value))
        return read_tensor(value, arena, out);
    if (value == Py_None) {
        *out = (td_item){TD_ITEM_UNIT};
    } else if (PyBool_Check(value)) {
        *out = (td_item){TD_ITEM_BOOL, .boolean = value == Py_True};
    } else if (PyLong_CheckExact(value)) {
        *out = (td_item){TD_ITEM_INT, .integer = PyLong_AsLongLong(value)};
    } else if (PyLong_Check(value)) {
        *out = (td_item){TD_ITEM_ARRAY, .array.handle = PyLong_AsUnsignedLongLong(value)};
    } else if (PyFloat_Check(value)) {
        *out = (td_item){TD_ITEM_FLOAT, .real = PyFloat_AsDouble(value)};
    } else {
        Py_ssize_t size = 0;
        const char *text = PyUnicode_AsUTF8AndSize(value, &size);
        *out = (td_item){TD_ITEM_STR, .str = {text, (size_t)size}};
    }
    return !PyErr_Occurred();
}

/* ---- Results ---- */

/* A writable buffer that owns a result's elements, so that NumPy need not copy them. */
typedef struct elements {
    PyObject base;
    void *data;
    size_t size;
} elements;

static PyTypeObject *elements_type;

static int lend_elements(PyObject *self, Py_buffer *view, int flags) {
    const elements *owner = (elements *)self;
    return PyBuffer_FillInfo(view, self, owner->data, (Py_ssize_t)owner->size, 0, flags);
}

static void free_elements(PyObject *self) {
    td_elements_release(((elements *)self)->data);
    PyObject_Free(self);
    Py_DECREF(elements_type);
}

static PyObject *retain_elements(const td_item *item) {
    elements *owner = (elements *)PyType_GenericAlloc(elements_type, 0);
    if (owner) {
        owner->data = td_elements_retain(item->tensor.data);
        td_shape_bytes(item->tensor.dtype, item->tensor.rank, item->tensor.shape, &owner->size);
    }
    return (PyObject *)owner;
}

static PyObject *make_shape(int rank, const int64_t *shape) {
    PyObject *sizes = PyList_New(0);
    for (int axis = 0; sizes && axis < rank; axis++)
        td_python_append(&sizes, PyLong_FromLongLong(shape[axis]));
    return td_python_freeze(sizes);
}

static PyObject *make_list(const td_item *item, PyObject *maker) {
    PyObject *list = PyList_New(0);
    for (size_t i = 0; list && i < item->list.count; i++)
        td_python_append(&list, td_python_from_item(&item->list.items[i], maker));
    return list;
}

static PyObject *make_keyed(const td_item *item, PyObject *maker) {
    PyObject *list = make_list(item, maker);
    if (!list)
        return NULL;
    bool map = item->kind == TD_ITEM_MAP;
    PyObject *made = map ? PyDict_New() : PySet_New(list);
    for (Py_ssize_t i = 0; map && made && i + 1 < PyList_Size(list); i += 2)
        if (PyDict_SetItem(made, PyList_GetItem(list, i), PyList_GetItem(list, i + 1)) < 0)
            Py_CLEAR(made);
    Py_DECREF(list);
    return made;
}

PyObject *td_python_from_item(const td_item *item, PyObject *maker) {
    switch (item->kind) {
    case TD_ITEM_UNIT: break;
    case TD_ITEM_BOOL: return PyBool_FromLong(item->boolean);
    case TD_ITEM_INT: return PyLong_FromLongLong(item->integer);
    case TD_ITEM_FLOAT: return PyFloat_FromDouble(item->real);
    case TD_ITEM_STR:
        return PyUnicode_DecodeUTF8(item->str.data, (Py_ssize_t)item->str.size, "replace");
    case TD_ITEM_LIST: return make_list(item, maker);
    case TD_ITEM_TUPLE: return td_python_freeze(make_list(item, maker));
    case TD_ITEM_MAP:
    case TD_ITEM_SET: return make_keyed(item, maker);
    case TD_ITEM_TENSOR:
        return PyObject_CallMethod(maker, "make_tensor", "iNN", (int)item->tensor.dtype,
                                   make_shape(item->tensor.rank, item->tensor.shape),
                                   retain_elements(item));
    case TD_ITEM_ARRAY:
        return PyObject_CallMethod(maker, "make_array", "iNsK", (int)item->array.dtype,
                                   make_shape(item->array.rank, item->array.shape),
                                   item->array.device, (unsigned long long)item->array.handle);
    }
    return Py_NewRef(Py_None);
}

bool td_python_add_items(PyObject *extension) {
    static PyType_Slot slots[] = {
        {Py_bf_getbuffer, (void *)lend_elements}, {Py_tp_dealloc, (void *)free_elements}, {0}};
    static PyType_Spec spec = {"tensord._native.Elements", sizeof(elements), 0,
                               Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION, slots};
    elements_type = (PyTypeObject *)PyType_FromSpec(&spec);
    return elements_type && PyModule_AddType(extension, elements_type) == 0;
}
