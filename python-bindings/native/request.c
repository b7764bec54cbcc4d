/* Starting requests, waiting for them and reading their results. */
#include "python-bindings/native/native.h"

/* How long Ctrl-C may go unnoticed. */
#define SIGNAL_SECONDS 0.05

static int read_request(PyObject *capsule, void *out) {
    return (*(td_request **)out = PyCapsule_GetPointer(capsule, TD_REQUEST_CAPSULE)) != NULL;
}

static int read_module(PyObject *capsule, void *out) {
    return (*(td_remote_module **)out = PyCapsule_GetPointer(capsule, TD_MODULE_CAPSULE)) != NULL;
}

static int read_options(PyObject *tuple, void *out) {
    td_request_options *options = out;
    int strict, keep, report, copy, trace;
    unsigned long long budget, batch;
    if (!PyArg_ParseTuple(tuple, "zppdKpppKd", &options->device, &strict, &keep, &options->timeout,
                          &budget, &report, &copy, &trace, &batch, &options->batch_delay))
        return 0;
    options->batch = batch;
    options->trace = trace;
    options->strict = strict;
    options->keep = keep;
    options->budget = budget;
    options->report = report;
    options->copy = copy;
    return 1;
}

static void release(PyObject *capsule) {
    td_request *request = PyCapsule_GetPointer(capsule, TD_REQUEST_CAPSULE);
    TD_WITHOUT_GIL(td_request_release(request));
    Py_XDECREF((PyObject *)PyCapsule_GetContext(capsule));
}

/* The capsule keeps `borrowed`, which may be NULL, for as long as the request may read from it. */
static PyObject *wrap(td_status status, td_request *request, PyObject *borrowed,
                      const td_error *error) {
    if (status != TD_OK)
        return td_python_raise(error);
    PyObject *capsule = PyCapsule_New(request, TD_REQUEST_CAPSULE, release);
    if (capsule)
        PyCapsule_SetContext(capsule, Py_XNewRef(borrowed));
    else
        td_request_release(request);
    return capsule;
}

/* Starts a call, or with a client an action on jobs. */
static PyObject *send_arguments(td_client *client, td_remote_module *module, const char *name,
                                PyObject *pairs, const td_request_options *options) {
    size_t count = (size_t)PyList_Size(pairs);
    PyObject *arena = PyList_New(0), *result = NULL;
    td_argument *items = arena ? td_python_allocate(arena, count, sizeof *items) : NULL;
    bool good = items != NULL;
    for (size_t i = 0; good && i < count; i++) {
        PyObject *pair = PyList_GetItem(pairs, (Py_ssize_t)i), *value;
        good = pair && PyArg_ParseTuple(pair, "zO", &items[i].name, &value) &&
               td_python_to_item(value, arena, &items[i].value);
    }
    if (good) {
        td_request *request = NULL;
        td_error error;
        td_status status;
        TD_WITHOUT_GIL(
            status = client
                         ? td_client_job(client, module, name, items, count, &request, &error)
                         : td_client_submit(module, name, items, count, options, &request, &error));
        result = wrap(status, request, options->copy ? NULL : pairs, &error);
    }
    Py_XDECREF(arena);
    return result;
}

static PyObject *submit(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_remote_module *module;
    const char *function;
    PyObject *pairs;
    td_request_options options = {0};
    if (!PyArg_ParseTuple(arguments, "O&sO!O&:submit", read_module, &module, &function,
                          &PyList_Type, &pairs, read_options, &options))
        return NULL;
    return send_arguments(NULL, module, function, pairs, &options);
}

static PyObject *job(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    td_remote_module *module = NULL;
    const char *action;
    PyObject *capsule, *pairs;
    if (!PyArg_ParseTuple(arguments, "O&OsO!:job", td_python_client, &client, &capsule, &action,
                          &PyList_Type, &pairs) ||
        (capsule != Py_None && !read_module(capsule, &module)))
        return NULL;
    return send_arguments(client, module, action, pairs, &(td_request_options){0});
}

static PyObject *module_bytes(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_remote_module *module;
    if (!read_module(capsule, &module))
        return NULL;
    size_t size;
    const char *bytes = td_remote_module_bytes(module, &size);
    return PyBytes_FromStringAndSize(bytes, (Py_ssize_t)size);
}

static PyObject *upload(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    PyObject *tensor;
    td_request_options options = {0};
    if (!PyArg_ParseTuple(arguments, "O&Oz:upload", td_python_client, &client, &tensor,
                          &options.device))
        return NULL;
    PyObject *arena = PyList_New(0), *result = NULL;
    td_item item;
    if (arena && td_python_to_item(tensor, arena, &item)) {
        td_request *request = NULL;
        td_error error;
        td_status status;
        TD_WITHOUT_GIL(status = td_client_upload(client, &item, &options, &request, &error));
        result = wrap(status, request, tensor, &error);
    }
    Py_XDECREF(arena);
    return result;
}

typedef td_status array_operation(td_client *, uint64_t, td_request **, td_error *);

static PyObject *start_on_array(array_operation *operation, PyObject *arguments) {
    td_client *client;
    unsigned long long handle;
    if (!PyArg_ParseTuple(arguments, "O&K", td_python_client, &client, &handle))
        return NULL;
    td_request *request = NULL;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = operation(client, handle, &request, &error));
    return wrap(status, request, NULL, &error);
}

static PyObject *download(PyObject *Py_UNUSED(self), PyObject *arguments) {
    return start_on_array(td_client_download, arguments);
}

static PyObject *revoke_loans(PyObject *Py_UNUSED(self), PyObject *arguments) {
    return start_on_array(td_client_revoke, arguments);
}

static PyObject *share(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    unsigned long long handle;
    int write;
    if (!PyArg_ParseTuple(arguments, "O&Kp:share", td_python_client, &client, &handle, &write))
        return NULL;
    td_request *request = NULL;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_share(client, handle, write, &request, &error));
    return wrap(status, request, NULL, &error);
}

static PyObject *open_array(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    const char *token;
    if (!PyArg_ParseTuple(arguments, "O&s:open", td_python_client, &client, &token))
        return NULL;
    td_request *request = NULL;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_open(client, token, &request, &error));
    return wrap(status, request, NULL, &error);
}

static PyObject *free_array(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    unsigned long long handle;
    if (!PyArg_ParseTuple(arguments, "O&K:free", td_python_client, &client, &handle))
        return NULL;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_free(client, handle, NULL, &error));
    /* A connection that ended took its arrays with it. */
    if (status != TD_OK && status != TD_CONNECTION_LOST)
        return td_python_raise(&error);
    return Py_NewRef(Py_None);
}

static PyObject *describe_steps(const td_result *result) {
    PyObject *rows = PyList_New(0);
    for (size_t i = 0; rows && i < result->step_count; i++) {
        const td_result_step *step = &result->steps[i];
        td_python_append(&rows, Py_BuildValue("ssNKdKz", step->device, step->operations,
                                              td_python_text(step->reason),
                                              (unsigned long long)step->runs, step->seconds,
                                              (unsigned long long)step->bytes, step->source));
    }
    return rows;
}

static PyObject *describe_events(const td_result *result) {
    PyObject *rows = PyList_New(0);
    for (size_t i = 0; rows && i < result->event_count; i++) {
        const td_report_event *event = &result->events[i];
        td_python_append(&rows, Py_BuildValue("LddK", (long long)event->step, event->start,
                                              event->seconds, (unsigned long long)event->bytes));
    }
    return rows;
}

/* Shows `entry` and those after it. */
static bool show_output(td_request *request, td_output entry) {
    PyObject *output = PyImport_ImportModule("tensord._output");
    bool good = output != NULL;
    for (bool more = good; more;) {
        PyObject *shown = PyObject_CallMethod(output, "show", "is#", entry.level, entry.text,
                                              (Py_ssize_t)entry.size);
        good = shown != NULL;
        Py_XDECREF(shown);
        TD_WITHOUT_GIL(more = good && td_request_output(request, &entry));
    }
    Py_XDECREF(output);
    return good;
}

static PyObject *finish(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_request *request;
    PyObject *maker;
    if (!PyArg_ParseTuple(arguments, "O&O:finish", read_request, &request, &maker))
        return NULL;
    const td_result *result = NULL;
    td_error error;
    td_status status = TD_OK;
    for (bool finished = false, wrote; !finished;) {
        td_output entry;
        TD_WITHOUT_GIL(finished = td_request_wait(request, SIGNAL_SECONDS);
                       wrote = td_request_output(request, &entry);
                       status = finished && !wrote ? td_request_result(request, &result, &error)
                                                   : TD_OK);
        finished &= !wrote;
        if ((wrote && !show_output(request, entry)) || (!finished && PyErr_CheckSignals() < 0)) {
            td_request_cancel(request);
            return NULL;
        }
    }
    if (status != TD_OK)
        return td_python_raise(&error);
    PyObject *value = td_python_from_item(&result->value, maker);
    if (!value)
        return NULL;
    return Py_BuildValue("NKdKKNKKN", value, (unsigned long long)result->units, result->seconds,
                         (unsigned long long)result->planned, (unsigned long long)result->compiled,
                         describe_steps(result), (unsigned long long)result->memory,
                         (unsigned long long)result->transferred, describe_events(result));
}

static PyObject *await_request(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_request *request;
    double timeout;
    if (!PyArg_ParseTuple(arguments, "O&d:wait", read_request, &request, &timeout))
        return NULL;
    bool finished;
    TD_WITHOUT_GIL(finished = td_request_wait(request, timeout));
    return PyBool_FromLong(finished);
}

static PyObject *cancel(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_request *request;
    if (!read_request(capsule, &request))
        return NULL;
    TD_WITHOUT_GIL(td_request_cancel(request));
    return Py_NewRef(Py_None);
}

/* A request's tag is its capsule's address, which Python knows as its id. */
static PyObject *watch(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_request *request;
    if (!read_request(capsule, &request))
        return NULL;
    td_request_watch(request, capsule);
    return Py_NewRef(Py_None);
}

static PyObject *wait_any(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    double timeout;
    if (!PyArg_ParseTuple(arguments, "O&d:wait_any", td_python_client, &client, &timeout))
        return NULL;
    void *tag;
    TD_WITHOUT_GIL(tag = td_client_wait_any(client, timeout));
    return PyLong_FromVoidPtr(tag);
}

bool td_python_add_requests(PyObject *extension) {
    static PyMethodDef functions[] = {
        {"submit", submit, METH_VARARGS},
        {"job", job, METH_VARARGS},
        {"module_bytes", module_bytes, METH_O},
        {"upload", upload, METH_VARARGS},
        {"download", download, METH_VARARGS},
        {"free", free_array, METH_VARARGS},
        {"share", share, METH_VARARGS},
        {"open", open_array, METH_VARARGS},
        {"revoke", revoke_loans, METH_VARARGS},
        {"finish", finish, METH_VARARGS},
        {"wait", await_request, METH_VARARGS},
        {"cancel", cancel, METH_O},
        {"watch", watch, METH_O},
        {"wait_any", wait_any, METH_VARARGS},
        {0},
    };
    return PyModule_AddFunctions(extension, functions) == 0;
}
