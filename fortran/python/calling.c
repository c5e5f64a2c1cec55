/* The loop that gives Fortran's columns to a Python hook. See _runtime/callbacks/function.py. */
#include <Python.h>
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <numpy/arrayobject.h>

static PyObject *copy_of(const char *data, int axes, npy_intp *shape, int type) {
    PyArrayObject *copy = (PyArrayObject *)PyArray_SimpleNew(axes, shape, type);
    if (copy) memcpy(PyArray_DATA(copy), data, PyArray_NBYTES(copy));
    return (PyObject *)copy;
}

static int is_plain(PyObject *value, int axes, npy_intp *shape, int type) {
    PyArrayObject *array = (PyArrayObject *)value;
    return PyArray_CheckExact(value) && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array) &&
           PyArray_NDIM(array) == axes && PyArray_CompareLists(PyArray_DIMS(array), shape, axes);
}

/* call_hook(function, convert, shape, vectorized, p, step, columns, target, about)
 *
 * Each call of `function` gets copies. A result goes to `target` as it is if it has the state's
 * type and shape or, for p >= 0, p values. Any other passes convert(result, step, count, about).
 */
PyObject *pk_call_hook(PyObject *module, PyObject *const *given, Py_ssize_t count) {
    (void)module;
    if (PyArray_ImportNumPyAPI() < 0) return NULL;
    for (int i = 6; i < 9; i++)
        if (count != 9 || !PyArray_Check(given[i]) || !PyArray_ISCARRAY((PyArrayObject *)given[i]))
            return PyErr_Format(PyExc_TypeError, "call_hook needs Fortran's arrays");
    PyArrayObject *columns = (void *)given[6], *target = (void *)given[7], *about = (void *)given[8];
    int many = given[3] == Py_True, linear = PyArray_SIZE(about) > 0, type = PyArray_TYPE(columns);
    npy_intp rows = PyArray_DIM(columns, 0), each = many ? rows : 1;
    npy_intp shape[NPY_MAXDIMS + 1] = {each}, seen[2] = {each, PyLong_AsSsize_t(given[4])};
    int axes = PyArray_IntpFromSequence(given[2], shape + 1, NPY_MAXDIMS);
    if (PyErr_Occurred()) return NULL;
    npy_intp size = each * PyArray_ITEMSIZE(columns), wanted = size * PyArray_DIM(target, 1);

    for (npy_intp row = 0; rows && row < rows / each; row++) {
        const char *own = PyArray_BYTES(columns) + row * size * PyArray_DIM(columns, 1);
        PyObject *x = copy_of(own, axes + many, shape + !many, type), *value = NULL;
        PyObject *state = linear && x ? copy_of(PyArray_DATA(about), axes, shape + 1, type) : NULL;
        PyObject *arguments[] = {given[5], linear ? state : x, x};
        if (arguments[1]) value = PyObject_Vectorcall(given[0], arguments, 2 + linear, NULL);
        Py_XDECREF(x);
        Py_XDECREF(state);
        if (value && !(seen[1] < 0 ? is_plain(value, axes + many, shape + !many, type)
                                   : is_plain(value, 1 + many, seen + !many, type) &&
                                         seen[1] == PyArray_DIM(target, 1)))
            Py_SETREF(value, PyObject_CallFunction(given[1], "OOniO", value, given[5], each, linear,
                                                   PyArray_DESCR(target)));
        if (!value) return NULL;
        memcpy(PyArray_BYTES(target) + row * wanted, PyArray_DATA((PyArrayObject *)value), wanted);
        Py_DECREF(value);
    }
    Py_RETURN_NONE;
}
