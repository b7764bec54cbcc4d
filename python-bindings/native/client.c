/* Connections, and the devices and modules that they describe. */
#include "python-bindings/native/native.h"

int td_python_client(PyObject *capsule, void *out) {
    return (*(td_client **)out = PyCapsule_GetPointer(capsule, TD_CLIENT_CAPSULE)) != NULL;
}

static void close_client(PyObject *capsule) {
    td_client *client = PyCapsule_GetPointer(capsule, TD_CLIENT_CAPSULE);
    TD_WITHOUT_GIL(td_client_close(client));
}

static PyObject *connect_client(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client_options options = {0};
    if (!PyArg_ParseTuple(arguments, "zsidzz:connect", &options.endpoint, &options.program,
                          &options.threads, &options.timeout, &options.key, &options.server_key))
        return NULL;
    td_client *client;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_connect(&options, &client, &error));
    if (status != TD_OK)
        return td_python_raise(&error);
    PyObject *capsule = PyCapsule_New(client, TD_CLIENT_CAPSULE, close_client);
    if (!capsule)
        td_client_close(client);
    return capsule;
}

static PyObject *whereabouts(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_client *client;
    if (!td_python_client(capsule, &client))
        return NULL;
    return Py_BuildValue("si", td_client_endpoint(client), td_client_server_pid(client));
}

static PyObject *disconnect(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_client *client;
    if (!td_python_client(capsule, &client))
        return NULL;
    TD_WITHOUT_GIL(td_client_disconnect(client));
    return Py_NewRef(Py_None);
}

static PyObject *devices(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_client *client;
    if (!td_python_client(capsule, &client))
        return NULL;
    td_remote_devices *list;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_devices(client, &list, &error));
    if (status != TD_OK)
        return td_python_raise(&error);
    PyObject *rows = PyList_New(0);
    for (size_t i = 0; rows && i < list->count; i++) {
        const td_remote_device *device = &list->devices[i];
        td_python_append(
            &rows, Py_BuildValue("ssNNNKKK", device->id, device->kind, td_python_text(device->name),
                                 td_python_text(device->driver), PyBool_FromLong(device->software),
                                 (unsigned long long)device->compute_units,
                                 (unsigned long long)device->memory_bytes,
                                 (unsigned long long)device->max_buffer_bytes));
    }
    PyObject *notes = PyList_New(0);
    for (size_t i = 0; notes && i < list->note_count; i++)
        td_python_append(&notes, td_python_text(list->notes[i]));
    td_remote_devices_free(list);
    return Py_BuildValue("NN", rows, notes);
}

static PyObject *report_status(PyObject *Py_UNUSED(self), PyObject *capsule) {
    td_client *client;
    if (!td_python_client(capsule, &client))
        return NULL;
    td_remote_status *report;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_status(client, &report, &error));
    if (status != TD_OK)
        return td_python_raise(&error);
    PyObject *rows = PyList_New(0);
    for (const td_remote_figure *at = report->figures; rows && at < report->figures + report->count;
         at++)
        td_python_append(&rows, Py_BuildValue("szd", at->name, at->of, at->value));
    PyObject *result = Py_BuildValue("sN", report->server, rows);
    td_remote_status_free(report);
    return result;
}

static PyObject *describe_shape(const td_remote_parameter *parameter) {
    if (parameter->rank < 0)
        return Py_NewRef(Py_None);
    PyObject *axes = PyList_New(0);
    for (int axis = 0; axes && axis < parameter->rank; axis++)
        td_python_append(&axes, parameter->shape[axis] >= 0
                                    ? PyLong_FromLongLong(parameter->shape[axis])
                                    : Py_BuildValue("z", parameter->axis_names[axis]));
    return td_python_freeze(axes);
}

static PyObject *describe_parameters(const td_remote_parameter *parameters, size_t count) {
    PyObject *rows = PyList_New(0);
    for (size_t i = 0; rows && i < count; i++) {
        const td_remote_parameter *parameter = &parameters[i];
        const char *dtype = parameter->dtype < 0 ? NULL : td_dtype_name(parameter->dtype);
        td_python_append(&rows, Py_BuildValue("sszN", parameter->name, parameter->type, dtype,
                                              describe_shape(parameter)));
    }
    return rows;
}

static PyObject *describe_module(const td_remote_module *module) {
    PyObject *functions = PyList_New(0);
    for (size_t i = 0; functions && i < module->function_count; i++) {
        const td_remote_function *function = &module->functions[i];
        PyObject *parameters = describe_parameters(function->parameters, function->parameter_count);
        PyObject *results =
            parameters ? describe_parameters(function->results, function->result_count) : NULL;
        td_python_append(&functions, Py_BuildValue("sNN", function->name, parameters, results));
    }
    PyObject *metadata = functions ? PyList_New(0) : NULL;
    for (size_t i = 0; metadata && i < module->metadata_count; i++)
        td_python_append(&metadata,
                         Py_BuildValue("ss", module->metadata[i].key, module->metadata[i].value));
    return Py_BuildValue("ssNN", module->name, module->hash, functions, metadata);
}

static void unload(PyObject *capsule) {
    td_remote_module_unload(PyCapsule_GetPointer(capsule, TD_MODULE_CAPSULE));
}

static PyObject *load(PyObject *Py_UNUSED(self), PyObject *arguments) {
    td_client *client;
    Py_buffer bytes;
    if (!PyArg_ParseTuple(arguments, "O&y*:load", td_python_client, &client, &bytes))
        return NULL;
    td_remote_module *module;
    td_error error;
    td_status status;
    TD_WITHOUT_GIL(status = td_client_load(client, bytes.buf, (size_t)bytes.len, &module, &error));
    PyBuffer_Release(&bytes);
    if (status != TD_OK)
        return td_python_raise(&error);
    PyObject *capsule = PyCapsule_New(module, TD_MODULE_CAPSULE, unload);
    if (!capsule) {
        td_remote_module_unload(module);
        return NULL;
    }
    return Py_BuildValue("NN", capsule, describe_module(module));
}

bool td_python_add_client(PyObject *extension) {
    static PyMethodDef functions[] = {
        {"connect", connect_client, METH_VARARGS},
        {"whereabouts", whereabouts, METH_O},
        {"disconnect", disconnect, METH_O},
        {"devices", devices, METH_O},
        {"status", report_status, METH_O},
        {"load", load, METH_VARARGS},
        {0},
    };
    return PyModule_AddFunctions(extension, functions) == 0;
}
