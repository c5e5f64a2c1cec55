/* guard(function, caught) is a callable that never raises: it returns 0, or appends the exception
 * to the list `caught` and returns 1.
 *
 * An exception that leaves an f2py callback jumps over the Fortran frames and leaks their arrays.
 * A `try` in Python cannot prevent that: a pending Ctrl-C is raised as the function is entered,
 * before its first statement.
 */
#include <Python.h>

#include <stdio.h>
#include <stdlib.h>

static PyObject *call_guarded(PyObject *closure, PyObject *arguments) {
    PyObject *result = PyObject_Call(PyTuple_GET_ITEM(closure, 0), arguments, NULL);
    if (result) {
        Py_DECREF(result);
        return PyLong_FromLong(0);
    }
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    PyErr_NormalizeException(&type, &value, &traceback);
    if (traceback) PyException_SetTraceback(value, traceback);
    if (PyList_Append(PyTuple_GET_ITEM(closure, 1), value) < 0) PyErr_Clear();
    Py_XDECREF(type);
    Py_XDECREF(value);
    Py_XDECREF(traceback);
    return PyLong_FromLong(1);
}

static PyMethodDef guarded = {"guarded", call_guarded, METH_VARARGS, NULL};

static PyObject *guard(PyObject *module, PyObject *arguments) {
    PyObject *function, *caught;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "OO!", &function, &PyList_Type, &caught)) return NULL;
    return PyCFunction_New(&guarded, arguments);
}

/* A Fortran STOP exits with code 0, so a script would seem to have succeeded. */
static long models_running;

static void report_exit_in_model(void) {
    if (models_running == 0 || !Py_IsInitialized()) return;
    fputs("pykalman900: the compiled model has ended Python, by a STOP or an error of its own. "
          "With isolate=True or persist=True that raises a ModelError instead.\n", stderr);
#ifdef __GLIBC__
    exit(1); /* which goes on with the other handlers, so that Fortran's files are flushed */
#else
    _Exit(1);
#endif
}

/* count_models(1) before a user's compiled code runs, and count_models(-1) after it. */
static PyObject *count_models(PyObject *module, PyObject *change) {
    static int is_registered;
    (void)module;
    if (!is_registered) is_registered = !atexit(report_exit_in_model);
    models_running += PyLong_AsLong(change);
    Py_RETURN_NONE;
}

/* 2 if the processor and the system allow AVX-512, 1 for AVX2, else 0. */
static int instruction_level(void) {
#ifdef __x86_64__
#define HAS(name) __builtin_cpu_supports(name)
    if (HAS("avx2") && HAS("fma"))
        return 1 + (HAS("avx512f") && HAS("avx512dq") && HAS("avx512vl") && HAS("avx512bw"));
#endif
    return 0;
}

PyObject *pk_call_hook(PyObject *, PyObject *const *, Py_ssize_t);

static PyMethodDef methods[] = {
    {"guard", guard, METH_VARARGS, NULL},
    {"count_models", count_models, METH_O, NULL},
    {"call_hook", (PyCFunction)(void (*)(void))pk_call_hook, METH_FASTCALL, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_guard", .m_methods = methods};

PyMODINIT_FUNC PyInit__guard(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddStringConstant(module, "version", PK_VERSION) < 0) Py_CLEAR(module);
    if (module && PyModule_AddIntConstant(module, "level", instruction_level()) < 0)
        Py_CLEAR(module);
    return module;
}
