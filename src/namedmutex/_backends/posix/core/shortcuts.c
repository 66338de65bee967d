/* Shortcut: stands in for `hold`, `sync` or `acquire`, and makes their usual result without running
 * Python code. Any other call, such as one with a bad argument, goes to the Python function. So that
 * function alone defines the method, and it is what inspection sees.
 */
#include "context.h"

typedef struct {
    PyObject_HEAD
    vectorcallfunc call;
    PyObject *function, *weak_references;
    PyTypeObject *view; /* the class of the result, or NULL for `acquire` */
} Shortcut;

/* What check_timeout() would return. NULL, perhaps with an error, if it has to be asked. */
static PyObject *plain_timeout(PyObject *timeout) {
    if (timeout == Py_None) return Py_NewRef(timeout);
    if (PyFloat_CheckExact(timeout)) {
        double seconds = PyFloat_AS_DOUBLE(timeout);
        return seconds >= 0 && seconds <= 1e300 ? Py_NewRef(timeout) : NULL;
    }
    int overflow; /* which gives -1 */
    long seconds = PyLong_CheckExact(timeout) ? PyLong_AsLongAndOverflow(timeout, &overflow) : -1;
    return seconds >= 0 ? PyFloat_FromDouble((double)seconds) : NULL;
}

static PyObject *new_view(PyTypeObject *type, LockContext *mutex, PyObject *timeout) {
    LockContext *view = (LockContext *)type->tp_alloc(type, 0);
    if (!view) return NULL;
    view->mutex = Py_NewRef(mutex);
    view->handle = Py_XNewRef(mutex->handle);
    view->timeout = Py_NewRef(timeout);
    return (PyObject *)view;
}

static PyObject *new_acquire(LockContext *mutex, PyObject *timeout) {
    if (!may_acquire_later(mutex)) return NULL;
    Caller *caller = find_caller();
    if (!caller) return NULL;
    /* Another task may await the result, and must notice if this one has ended by then. */
    bool ok = caller->task != Py_None && watch_for_good(caller) == 0;
    PyObject *result = ok ? new_lazy_acquire(mutex, timeout, caller) : NULL;
    Py_DECREF(caller);
    return result;
}

/* Whether the arguments are an opened mutex, and at most a timeout. */
static bool is_usual(PyObject *const *args, Py_ssize_t count, PyObject *keywords) {
    if (count < 1 || count > 2 || !PyObject_TypeCheck(args[0], &LockContextType)) return false;
    if (!((LockContext *)args[0])->handle) return false;
    return !keywords ||
           (count == 1 && PyTuple_GET_SIZE(keywords) == 1 && PyTuple_GET_ITEM(keywords, 0) == names.timeout);
}

static PyObject *Shortcut_call(PyObject *callable, PyObject *const *args, size_t flags, PyObject *keywords) {
    Shortcut *self = (Shortcut *)callable;
    Py_ssize_t count = PyVectorcall_NARGS(flags);
    PyObject *timeout = NULL, *result = NULL;
    if (is_usual(args, count, keywords)) timeout = plain_timeout(count == 2 || keywords ? args[1] : Py_None);
    if (timeout) {
        LockContext *mutex = (LockContext *)args[0];
        result = self->view ? new_view(self->view, mutex, timeout) : new_acquire(mutex, timeout);
        Py_DECREF(timeout);
    }
    return result || PyErr_Occurred() ? result : PyObject_Vectorcall(self->function, args, flags, keywords);
}

static PyObject *Shortcut_bind(Shortcut *self, PyObject *instance, UNUSED PyObject *type) {
    return instance ? PyMethod_New((PyObject *)self, instance) : Py_NewRef(self->function);
}

static PyObject *Shortcut_getattr(Shortcut *self, PyObject *name) {
    return PyObject_GetAttr(self->function, name);
}

static void Shortcut_dealloc(Shortcut *self) {
    if (self->weak_references) PyObject_ClearWeakRefs((PyObject *)self);
    Py_DECREF(self->function);
    Py_XDECREF(self->view);
    Py_TYPE(self)->tp_free(self);
}

PyTypeObject ShortcutType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "namedmutex._backends.posix._core.Shortcut",
    .tp_basicsize = sizeof(Shortcut),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_VECTORCALL | Py_TPFLAGS_METHOD_DESCRIPTOR,
    .tp_vectorcall_offset = offsetof(Shortcut, call),
    .tp_weaklistoffset = offsetof(Shortcut, weak_references),
    .tp_call = PyVectorcall_Call,
    .tp_descr_get = (descrgetfunc)Shortcut_bind,
    .tp_getattro = (getattrofunc)Shortcut_getattr,
    .tp_dealloc = (destructor)Shortcut_dealloc,
};

static PyObject *shortcut(UNUSED PyObject *module, PyObject *args) {
    PyObject *function, *view;
    if (!PyArg_ParseTuple(args, "OO", &function, &view)) return NULL;
    if (view != Py_None && !(PyType_Check(view) && PyType_IsSubtype((PyTypeObject *)view, &LockContextType)))
        return PyErr_Format(PyExc_TypeError, "a view must derive from LockContextBase");
    Shortcut *self = PyObject_New(Shortcut, &ShortcutType);
    if (!self) return NULL;
    self->call = Shortcut_call;
    self->weak_references = NULL;
    self->function = Py_NewRef(function);
    self->view = view == Py_None ? NULL : (PyTypeObject *)Py_NewRef(view);
    return (PyObject *)self;
}

PyMethodDef shortcut_functions[] = {METHOD("shortcut", shortcut, METH_VARARGS), {0}};
