/* What the async forms return, so that taking a free mutex needs no coroutine. */
#include "context.h"

/* --- Ready: an awaitable that has its value already. It has no state, so two serve all. --- */

typedef struct {
    PyObject_HEAD
    PyObject *value;
} Ready;

PyObject *ready_acquired, *ready_none;

static PyObject *new_ready(PyObject *value) {
    Ready *ready = PyObject_New(Ready, &ReadyType);
    if (ready) ready->value = Py_NewRef(value);
    return (PyObject *)ready;
}

int make_ready_results(void) {
    return (ready_acquired = new_ready(acquired)) && (ready_none = new_ready(Py_None)) ? 0 : -1;
}

static PySendResult Ready_send(Ready *self, UNUSED PyObject *sent, PyObject **result) {
    *result = Py_NewRef(self->value);
    return PYGEN_RETURN;
}

static PyObject *Ready_next(Ready *self) {
    static PyObject *stop; /* `await` only reads its value, so it can serve again */
    if (self->value == Py_None) return NULL;
    PyObject *traceback = stop ? PyException_GetTraceback(stop) : NULL;
    if (!stop || traceback || Py_REFCNT(stop) > 1)
        Py_XSETREF(stop, PyObject_CallOneArg(PyExc_StopIteration, self->value));
    Py_XDECREF(traceback);
    if (stop) PyErr_Restore(Py_NewRef(PyExc_StopIteration), Py_NewRef(stop), NULL);
    return NULL;
}

static PyAsyncMethods Ready_async = {.am_await = PyObject_SelfIter, .am_send = (sendfunc)Ready_send};

PyTypeObject ReadyType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "namedmutex._backends.posix._core.Ready",
    .tp_basicsize = sizeof(Ready),
    .tp_as_async = &Ready_async,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)Ready_next,
};

/* --- LazyAcquire: what `acquire()` returns. Awaiting it takes a free mutex. For anything else it
 * makes the PendingAcquire of _locks/awaitable.py, and from then on only stands for that. --- */

typedef struct {
    PyObject_HEAD
    LockContext *mutex;
    Caller *caller;
    PyObject *timeout, *pending, *weak_references;
    bool has_acquired; /* without `pending` */
} LazyAcquire;

PyObject *new_lazy_acquire(LockContext *mutex, PyObject *timeout, Caller *caller) {
    LazyAcquire *self = (LazyAcquire *)PyType_GenericAlloc(&LazyAcquireType, 0);
    if (!self) return NULL;
    self->mutex = (LockContext *)Py_NewRef(mutex);
    self->caller = (Caller *)Py_NewRef(caller);
    self->timeout = Py_NewRef(timeout);
    return (PyObject *)self;
}

/* A borrowed reference. */
static PyObject *pending_of(LazyAcquire *self) {
    if (self->pending) return self->pending;
    PyObject *pending = PyObject_CallMethodObjArgs((PyObject *)self->mutex, names._pending_acquire,
                                                   self->timeout, self->caller, NULL);
    if (pending && (self->has_acquired || self->pending)) { /* or another thread was faster */
        PyObject *closed = PyObject_CallMethodNoArgs(pending, names.close);
        if (!closed) Py_CLEAR(pending);
        Py_XDECREF(closed);
    }
    if (!pending) return NULL;
    if (self->pending) Py_DECREF(pending);
    else self->pending = pending;
    return self->pending;
}

/* Returns 1 when done, 0 to ask Python, -1 on an error. */
static int acquire_at_once(LazyAcquire *self) {
    if (self->pending || self->has_acquired || self->caller->ended) return 0;
    int done = enter_as(self->mutex, self->caller, BY_HAND, ARRIVING);
    self->has_acquired = done != 0;
    return done;
}

static PySendResult send_to_pending(LazyAcquire *self, PyObject *sent, PyObject **result) {
    *result = NULL;
    PyObject *pending = pending_of(self);
    /* Straight to its coroutine: Ctrl-C could land in a method, after the mutex is taken. */
    PyObject *coroutine = pending ? PyObject_GetAttr(pending, names._coroutine) : NULL;
    PySendResult status = coroutine ? PyIter_Send(coroutine, sent, result) : PYGEN_ERROR;
    Py_XDECREF(coroutine);
    return status;
}

static PySendResult LazyAcquire_send(LazyAcquire *self, PyObject *sent, PyObject **result) {
    int done = sent == Py_None ? acquire_at_once(self) : 0;
    if (!done) return send_to_pending(self, sent, result);
    *result = done > 0 ? Py_NewRef(acquired) : NULL;
    return done > 0 ? PYGEN_RETURN : PYGEN_ERROR;
}

static PyObject *LazyAcquire_next(LazyAcquire *self) {
    PyObject *result;
    if (LazyAcquire_send(self, Py_None, &result) != PYGEN_RETURN) return result;
    if (result == acquired) Ready_next((Ready *)ready_acquired);
    else PyErr_SetObject(PyExc_StopIteration, result);
    Py_DECREF(result);
    return NULL;
}

static int LazyAcquire_bool(LazyAcquire *self) {
    return pending_of(self) ? PyObject_IsTrue(self->pending) : -1;
}

static PyObject *LazyAcquire_getattr(LazyAcquire *self, PyObject *name) {
    PyObject *own = PyObject_GenericGetAttr((PyObject *)self, name);
    if (own || !PyErr_ExceptionMatches(PyExc_AttributeError)) return own;
    PyErr_Clear();
    return pending_of(self) ? PyObject_GetAttr(self->pending, name) : NULL;
}

/* `with` looks on the type, so it never reaches LazyAcquire_getattr. See `_values/mistakes.py`. */
static PyObject *LazyAcquire_refuse_with(LazyAcquire *self, void *name) {
    return pending_of(self) ? PyObject_GetAttrString((PyObject *)Py_TYPE(self->pending), name) : NULL;
}

#define REFUSAL(method) {.name = method, .get = (getter)LazyAcquire_refuse_with, .closure = method}

static PyObject *LazyAcquire_class(UNUSED PyObject *self, UNUSED void *closure) {
    return Py_NewRef(&PyCoro_Type);
}

static PyGetSetDef LazyAcquire_getset[] = {
    {.name = "__class__", .get = LazyAcquire_class},
    REFUSAL(PY_VERSION_HEX >= 0x030E0000 ? "__exit__" : "__enter__"),
    REFUSAL(PY_VERSION_HEX >= 0x030E0000 ? "__aexit__" : "__aenter__"),
    {0},
};

/* It needs no tp_clear: a cycle through it also runs through a mutex or a coroutine. */
static int LazyAcquire_traverse(LazyAcquire *self, visitproc visit, void *arg) {
    Py_VISIT(self->mutex);
    Py_VISIT(self->caller);
    Py_VISIT(self->pending);
    return 0;
}

static void warn_never_awaited(void) {
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    if (PyErr_WarnEx(PyExc_RuntimeWarning, "coroutine 'NamedMutex.acquire' was never awaited", 1) < 0)
        PyErr_WriteUnraisable(NULL);
    PyErr_Restore(type, value, traceback);
}

static void LazyAcquire_dealloc(LazyAcquire *self) {
    PyObject_GC_UnTrack(self);
    if (self->weak_references) PyObject_ClearWeakRefs((PyObject *)self);
    if (!self->pending && !self->has_acquired) warn_never_awaited();
    Py_XDECREF(self->pending);
    Py_DECREF(self->timeout);
    Py_DECREF(self->caller);
    Py_DECREF(self->mutex);
    Py_TYPE(self)->tp_free(self);
}

PyTypeObject LazyAcquireType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "namedmutex._backends.posix._core.LazyAcquire",
    .tp_basicsize = sizeof(LazyAcquire),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_weaklistoffset = offsetof(LazyAcquire, weak_references),
    .tp_dealloc = (destructor)LazyAcquire_dealloc,
    .tp_traverse = (traverseproc)LazyAcquire_traverse,
    .tp_getattro = (getattrofunc)LazyAcquire_getattr,
    .tp_getset = LazyAcquire_getset,
    .tp_as_number = &(PyNumberMethods){.nb_bool = (inquiry)LazyAcquire_bool},
    .tp_as_async = &(PyAsyncMethods){.am_await = PyObject_SelfIter, .am_send = (sendfunc)LazyAcquire_send},
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)LazyAcquire_next,
};
