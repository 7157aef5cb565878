/* The functions that Python sees, on the stable ABI. _dense.pyi describes them. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "batch.h"

static int as_address(PyObject *number, void *address) {
    void *pointer = PyLong_AsVoidPtr(number);
    memcpy(address, &pointer, sizeof pointer);
    return pointer || !PyErr_Occurred();
}

static int as_input(PyObject *pair, void *address) {
    Input *input = address;
    Py_ssize_t stride;
    if (!PyArg_ParseTuple(pair, "O&n", as_address, &input->data, &stride)) return 0;
    input->stride = stride;
    return 1;
}

static bool is_valid(const Batch *b, Py_ssize_t begin, Py_ssize_t end) {
    for (int p = 0; p < 2; p++)
        if (b->size[p] < 1 || b->start_size[p] < 0 || b->start_size[p] > b->size[p]) return false;
    return b->size[0] <= MOST_CELLS / b->size[1] && 0 <= begin && begin <= end && b->payoffs.data &&
           b->converged && b->point && b->v && b->used_anchor && b->witness && b->epsilon && b->gap &&
           b->scale && b->distance_bound && b->value;
}

static PyObject *solve(PyObject *module, PyObject *arguments) {
    (void)module;
    Batch b;
    Py_ssize_t row_stride, begin, end;
    int nearest;
    if (!PyArg_ParseTuple(arguments, "(iipin)(pdd)(ii)(O&O&O&O&O&)(O&O&O&O&O&O&O&O&O&O&)nn", &b.size[0],
                          &b.size[1], &b.single, &b.sign, &row_stride, &nearest, &b.goal.tol, &b.goal.atol,
                          &b.start_size[0], &b.start_size[1], as_input, &b.payoffs, as_input, &b.anchor,
                          as_input, &b.start, as_input, &b.start_anchor, as_input, &b.start_witness,
                          as_address, &b.converged, as_address, &b.point, as_address, &b.v, as_address,
                          &b.used_anchor, as_address, &b.witness, as_address, &b.epsilon, as_address, &b.gap,
                          as_address, &b.scale, as_address, &b.distance_bound, as_address, &b.value, &begin,
                          &end))
        return NULL;
    b.goal.nearest = nearest;
    b.row_stride = row_stride;
    if (!is_valid(&b, begin, end)) {
        PyErr_SetString(PyExc_ValueError, "The kernel got an empty or oversized game, or a missing array.");
        return NULL;
    }
    Tally tally;
    bool finished;
    Py_BEGIN_ALLOW_THREADS
    finished = batch_solve(&b, begin, end, &tally);
    Py_END_ALLOW_THREADS
    if (!finished) return PyErr_NoMemory();
    return Py_BuildValue("niiid", (Py_ssize_t)tally.converged, tally.steps, tally.products, tally.pivots,
                         tally.gap);
}

static PyObject *all_finite(PyObject *module, PyObject *arguments) {
    (void)module;
    const void *data;
    Py_ssize_t rows, columns, row_stride;
    int single;
    if (!PyArg_ParseTuple(arguments, "O&nnnp", as_address, &data, &rows, &columns, &row_stride, &single))
        return NULL;
    for (Py_ssize_t i = 0; i < rows; i++)
        for (Py_ssize_t k = i * row_stride; k < i * row_stride + columns; k++)
            if (!isfinite(single ? ((const float *)data)[k] : ((const double *)data)[k])) Py_RETURN_FALSE;
    Py_RETURN_TRUE;
}

static PyMethodDef functions[] = {
    {"solve", solve, METH_VARARGS, NULL},
    {"all_finite", all_finite, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_dense", .m_methods = functions};

PyMODINIT_FUNC PyInit__dense(void) { return PyModuleDef_Init(&definition); }
