/* The uncontended enter and exit. Every other case goes to the Python subclasses.
 * _backends/plain.py documents these types, and is their twin for systems without this core.
 */
#include "core.h"

typedef struct {
    PyObject_HEAD
    PyObject *held, *task;
    unsigned long long thread_id;
    char is_thread, is_worker, ended;
} Caller;

typedef struct {
    PyObject_HEAD
    PyObject *lock, *lines, *generators, *context, *releaser;
    Py_ssize_t reentries, blocks, empty_blocks, late_releases;
    char abandoned, has_hooks;
} LocalState;

typedef struct {
    PyObject_HEAD
    PyObject *state, *fixed_owner;
    char closed, may_wait, abandon_on_error;
} Handle;

typedef struct {
    PyObject_HEAD
    PyObject *handle, *timeout;
} LockContext;

typedef struct {
    PyObject_HEAD
    PyObject *value;
} Ready;

/* --- Who is calling: a cache in front of the Python function that decides. --- */

#define SCHEDULERS 3

typedef struct {
    uint64_t thread, forks;
    void *running[SCHEDULERS], *current[SCHEDULERS];
} Whereabouts;

static struct {
    PyObject *module_name, *running, *current;
} probes[SCHEDULERS];

static PyObject *modules, *identify, *find_probe, *acquired, *ready_acquired, *ready_none;
static PyObject *s_enter, *s_aenter, *s_exit, *s_aexit, *s_acquire, *s_release, *s_run_hooks;
PyObject *s_result;
static Whereabouts cached_at;
static Caller *cached_caller;

static int load_probe(int i) {
    PyObject *pair = PyObject_CallOneArg(find_probe, probes[i].module_name), *running, *current;
    int ok = pair && (pair == Py_None || PyArg_ParseTuple(pair, "OO", &running, &current));
    if (ok && pair != Py_None && !probes[i].running) {
        probes[i].current = current == Py_None ? NULL : Py_NewRef(current);
        probes[i].running = Py_NewRef(running);
    }
    Py_XDECREF(pair);
    return ok ? 0 : -1;
}

/* A probe is a function, or an object and the name of its attribute. */
static PyObject *ask(PyObject *probe) {
    if (PyTuple_CheckExact(probe) && PyTuple_GET_SIZE(probe) == 2)
        return PyObject_GetAttr(PyTuple_GET_ITEM(probe, 0), PyTuple_GET_ITEM(probe, 1));
    if (PyCFunction_CheckExact(probe) && PyCFunction_GET_FLAGS(probe) == METH_NOARGS)
        return PyCFunction_GET_FUNCTION(probe)(PyCFunction_GET_SELF(probe), NULL);
    return PyObject_CallNoArgs(probe);
}

/* Only addresses are kept. forget_caller() runs before a task's address can be reused. */
static int locate(Whereabouts *here) {
    *here = (Whereabouts){.thread = PyThreadState_GetID(PyThreadState_Get()), .forks = fork_count};
    for (int i = 0; i < SCHEDULERS; i++) {
        if (!probes[i].running) {
            if (!PyDict_GetItemWithError(modules, probes[i].module_name)) continue;
            if (load_probe(i) < 0) return -1;
            if (!probes[i].running) continue;
        }
        PyObject *running = ask(probes[i].running);
        if (!running) return -1;
        here->running[i] = running;
        if (running != Py_None && probes[i].current) {
            PyObject *current = PyObject_CallOneArg(probes[i].current, running);
            Py_SETREF(running, current);
            if (!current) return -1;
            here->current[i] = current;
        }
        Py_DECREF(running);
    }
    return 0;
}

static Caller *find_caller(void) {
    Whereabouts here;
    if (!identify) return (Caller *)PyErr_Format(PyExc_RuntimeError, "configure() was not called");
    if (locate(&here) < 0) return NULL;
    if (cached_caller && memcmp(&here, &cached_at, sizeof here) == 0)
        return (Caller *)Py_NewRef(cached_caller);
    PyObject *caller = PyObject_CallNoArgs(identify);
    if (!caller) return NULL;
    if (!PyObject_TypeCheck(caller, &CallerType) || !((Caller *)caller)->held) {
        Py_DECREF(caller);
        return (Caller *)PyErr_Format(PyExc_TypeError, "identify() must return a Caller");
    }
    cached_at = here;
    Py_XSETREF(cached_caller, (Caller *)Py_NewRef(caller));
    return (Caller *)caller;
}

static PyObject *current_caller(UNUSED PyObject *module, UNUSED PyObject *none) {
    return (PyObject *)find_caller();
}

static PyObject *forget_caller(UNUSED PyObject *module, UNUSED PyObject *args) {
    Py_CLEAR(cached_caller);
    Py_RETURN_NONE;
}

static PyObject *new_ready(PyObject *value) {
    Ready *ready = PyObject_New(Ready, &ReadyType);
    if (ready) ready->value = Py_NewRef(value);
    return (PyObject *)ready;
}

static PyObject *configure(UNUSED PyObject *module, PyObject *args) {
    if (identify) return PyErr_Format(PyExc_RuntimeError, "configure() was called already");
    if (!PyArg_ParseTuple(args, "OO(UUU)O", &identify, &find_probe, &probes[0].module_name,
                          &probes[1].module_name, &probes[2].module_name, &acquired) ||
        !(ready_acquired = new_ready(acquired)) || !(ready_none = new_ready(Py_None))) {
        identify = NULL;
        return NULL;
    }
    Py_INCREF(args); /* keeps all of the above for good */
    modules = Py_NewRef(PyImport_GetModuleDict());
    Py_RETURN_NONE;
}

PyMethodDef context_functions[] = {
    METHOD("configure", configure, METH_VARARGS),
    METHOD("current_caller", current_caller, METH_NOARGS),
    METHOD("forget_caller", forget_caller, METH_VARARGS),
    {0},
};

/* --- Entering and leaving. These return 1 when done, 0 to ask Python, -1 on an error. --- */

#define DERIVES(object, base) (Py_TYPE(object)->tp_base == &base) /* directly; that is quicker */

/* A level is a block's, or it is taken by hand. */
typedef struct {
    bool is_block;
    PyObject *frame; /* the one that has the block, or None */
} Level;

static const Level BY_HAND = {false, Py_None};

static PyObject *current_frame(void) {
    PyObject *frame = (PyObject *)PyEval_GetFrame();
    return frame ? frame : Py_None;
}

static bool is_generator(PyObject *frame) {
    if (!PyFrame_Check(frame)) return false;
    PyCodeObject *code = PyFrame_GetCode((PyFrameObject *)frame);
    bool found = code->co_flags & (CO_GENERATOR | CO_ASYNC_GENERATOR);
    Py_DECREF(code);
    return found;
}

static Handle *unpack(LockContext *lock_context, LocalState **state, Page **page) {
    Handle *handle = (Handle *)lock_context->handle;
    if (!handle || !DERIVES(handle, HandleType)) return NULL;
    *state = (LocalState *)handle->state;
    if (!*state || !DERIVES(*state, LocalStateType)) return NULL;
    if (!(*state)->generators || !PyList_CheckExact((*state)->generators)) return NULL;
    *page = (Page *)(*state)->lock;
    return *page && DERIVES(*page, PageType) ? handle : NULL;
}

static Caller *owner_through(Handle *handle, Caller *caller) {
    PyObject *fixed = handle->fixed_owner;
    return fixed && DERIVES(fixed, CallerType) ? (Caller *)fixed : caller;
}

static Handle *entrance(LockContext *lock_context, LocalState **state, Page **page) {
    Handle *handle = unpack(lock_context, state, page);
    return handle && !handle->closed && handle->may_wait ? handle : NULL;
}

static bool has_lines(LocalState *state) {
    return !state->lines || !PyDict_Check(state->lines) || PyDict_GET_SIZE(state->lines);
}

/* A weak reference to a thread's context, or None. One context always gives the same. */
static PyObject *context_of(Caller *caller) {
    PyObject *context = caller->is_thread ? PyThreadState_Get()->context : NULL;
    return context ? PyWeakref_NewRef(context, NULL) : Py_NewRef(Py_None);
}

static int keep_generators(LocalState *state, Py_ssize_t most) {
    if (PyList_GET_SIZE(state->generators) <= most) return 0;
    return PyList_SetSlice(state->generators, most, PY_SSIZE_T_MAX, NULL);
}

static int open_block(LocalState *state, PyObject *frame, PyObject *context) {
    if (is_generator(frame) && PyList_Append(state->generators, frame) < 0) return -1;
    if (!state->blocks++) Py_XSETREF(state->context, Py_NewRef(context));
    return 0;
}

static int enter_in(PyObject *context, LockContext *lock_context, Caller *caller, Level level, bool woken) {
    LocalState *state;
    Page *page;
    Handle *handle = entrance(lock_context, &state, &page);
    if (!handle || (state->late_releases && !level.is_block)) return 0;
    /* A pool's job may leave the generator behind, so Python watches it. */
    if (caller->is_worker && context != Py_None && is_generator(level.frame)) return 0;
    Caller *owner = owner_through(handle, caller);
    if (page_owner(page) == (PyObject *)caller && owner == caller) {
        if (state->releaser != Py_None || (state->blocks && state->context != context)) return 0;
        if (level.is_block && open_block(state, level.frame, context) < 0) return -1;
        state->reentries++;
        return 1;
    }
    if (has_lines(state) || PyList_GET_SIZE(state->generators) || !owner->held) return 0;
    if (woken ? !page_acquire_woken(page, (PyObject *)owner, owner->thread_id)
              : !page_acquire(page, 0, 0, (PyObject *)owner, owner->thread_id))
        return 0;
    state->reentries = state->blocks = state->abandoned = 0;
    if (state->releaser != Py_None) Py_XSETREF(state->releaser, Py_NewRef(Py_None));
    if (PySet_Add(owner->held, (PyObject *)state) == 0 &&
        (!level.is_block || open_block(state, level.frame, context) == 0))
        return 1;
    page_release(page, 0);
    return -1;
}

static int enter_as(LockContext *lock_context, Caller *caller, Level level, bool woken) {
    PyObject *context = context_of(caller); /* first, because this can run the collector */
    if (!context) return -1;
    int done = enter_in(context, lock_context, caller, level, woken);
    Py_DECREF(context);
    return done;
}

static int call_method(void *self, PyObject *name, PyObject *first, PyObject *second) {
    PyObject *result = PyObject_CallMethodObjArgs(self, name, first, second, NULL);
    Py_XDECREF(result);
    return result ? 1 : -1;
}

static int drop_level(LocalState *state, Page *page, Caller *owner) {
    if (state->reentries) {
        state->reentries--;
        return 1;
    }
    Py_INCREF(state);
    Py_INCREF(owner);
    bool waiters = page_release(page, state->abandoned ? ABANDONED : 0);
    state->abandoned = false;
    int done = PySet_Discard(owner->held, (PyObject *)state) < 0 ? -1 : 1;
    if (done > 0 && waiters && page_hand_over(page) < 0) done = -1;
    if (done > 0 && state->has_hooks) done = call_method(state, s_run_hooks, NULL, NULL);
    Py_DECREF(owner);
    Py_DECREF(state);
    return done;
}

/* It need not ask who is calling: while a block is open, every exit belongs to its owner. */
static int exit_block(LockContext *lock_context, PyObject *frame, PyObject *error) {
    LocalState *state;
    Page *page;
    if (!frame && unpack(lock_context, &state, &page) && PyList_GET_SIZE(state->generators))
        frame = current_frame(); /* first, because this can run the collector */
    Handle *handle = unpack(lock_context, &state, &page);
    if (!handle || !state->blocks || state->empty_blocks) return 0;
    Caller *owner = (Caller *)page_owner(page);
    if (!owner || !PyObject_TypeCheck(owner, &CallerType) || !owner->held || owner->ended) return 0;
    for (Py_ssize_t i = PyList_GET_SIZE(state->generators); i--;)
        if (PyList_GET_ITEM(state->generators, i) == frame) {
            if (PySequence_DelItem(state->generators, i) < 0) return -1;
            break;
        }
    if (handle->abandon_on_error && error != Py_None)
        state->abandoned |= !PyErr_GivenExceptionMatches(error, PyExc_GeneratorExit);
    state->blocks--;
    int done = drop_level(state, page, owner);
    /* An exit stack enters and exits in two frames. Freeing one can run Python code. */
    if (done > 0 && unpack(lock_context, &state, &page) && keep_generators(state, state->blocks) < 0)
        return -1;
    return done;
}

static int release_as(LockContext *lock_context, Caller *caller) {
    LocalState *state;
    Page *page;
    Handle *handle = unpack(lock_context, &state, &page);
    if (!handle || handle->closed || state->blocks > state->reentries) return 0;
    if (state->late_releases) {
        PyObject *handled = PyErr_GetHandledException();
        bool is_closing = handled && PyErr_GivenExceptionMatches(handled, PyExc_GeneratorExit);
        Py_XDECREF(handled);
        if (is_closing) return 0;
    }
    Caller *owner = owner_through(handle, caller);
    if (page_owner(page) != (PyObject *)owner || !owner->held) return 0;
    return drop_level(state, page, owner);
}

static int release_fast(LockContext *lock_context) {
    Caller *caller = find_caller();
    if (caller) {
        int done = release_as(lock_context, caller);
        Py_DECREF(caller);
        return done;
    }
    /* Finding the caller can run Python code, where Ctrl-C can land. Release all the same. */
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    if ((caller = find_caller())) {
        if (release_as(lock_context, caller) == 0) call_method(lock_context, s_release, NULL, NULL);
        Py_DECREF(caller);
    }
    PyErr_Restore(type, value, traceback);
    return -1;
}

/* The result of the fast path if that is done, else of the slow one. */
static PyObject *finish(int done, PyObject *result, LockContext *lock_context, PyObject *slow, PyObject *first,
                        PyObject *second) {
    if (done) return done > 0 ? Py_NewRef(result) : NULL;
    return PyObject_CallMethodObjArgs((PyObject *)lock_context, slow, first, second, NULL);
}

/* A short wait ends here, having built no object. A longer one passes its place on to Python. */
static PyObject *enter_contended(LockContext *lock_context, UNUSED Caller *caller, Level level) {
    PyObject *slow = level.is_block ? s_enter : s_acquire;
#ifdef __linux__
    LocalState *state;
    Page *page;
    Place place = {0};
    bool is_green = !caller->is_thread && caller->task == Py_None; /* it must yield, not park */
    if (lock_context->timeout == Py_None && !is_green && entrance(lock_context, &state, &page) &&
        !has_lines(state)) {
        Py_INCREF(page);
        int done = 0;
        /* A signal may have come without ending the sleep. After the take it would be too late. */
        if (page_wait_briefly(page, &place))
            done = PyErr_CheckSignals() < 0 ? -1 : enter_as(lock_context, caller, level, true);
        PyObject *since = done ? NULL : PyLong_FromUnsignedLongLong(place.since);
        PyObject *result =
            done || since ? finish(done, acquired, lock_context, slow, level.frame, since) : NULL;
        PyObject *type, *value, *traceback;
        PyErr_Fetch(&type, &value, &traceback);
        if (place.since && page_leave(page, &place) < 0) Py_CLEAR(result);
        if (type) PyErr_Restore(type, value, traceback);
        Py_XDECREF(since);
        Py_DECREF(page);
        return result;
    }
#endif
    return finish(0, acquired, lock_context, slow, level.frame, NULL);
}

static PyObject *enter_blocking(LockContext *lock_context, Level level) {
    Caller *caller = find_caller();
    if (!caller) return NULL;
    int done = enter_as(lock_context, caller, level, false);
    PyObject *result = done ? finish(done, acquired, NULL, NULL, NULL, NULL)
                            : enter_contended(lock_context, caller, level);
    Py_DECREF(caller);
    return result;
}

static PyObject *LockContext_enter(LockContext *self, UNUSED PyObject *none) {
    return enter_blocking(self, (Level){true, current_frame()});
}

static PyObject *LockContext_acquire(LockContext *self, UNUSED PyObject *none) {
    return enter_blocking(self, BY_HAND);
}

static PyObject *LockContext_aenter(LockContext *self, UNUSED PyObject *none) {
    Level level = {true, current_frame()};
    Caller *caller = find_caller();
    if (!caller) return NULL;
    int done = caller->task == Py_None ? 0 : enter_as(self, caller, level, false);
    Py_DECREF(caller);
    return finish(done, ready_acquired, self, s_aenter, level.frame, NULL);
}

/* A lock context of several mutexes has no handle. Its exit can be repeated, and is after a Ctrl-C.
 * A `frame` of NULL stands for the current one. */
static PyObject *leave(LockContext *self, PyObject *left, PyObject *slow, PyObject *frame, PyObject *error) {
    int done = exit_block(self, frame, error);
    if (!done && !frame) frame = current_frame();
    PyObject *result = finish(done, left, self, slow, frame, error), *type, *value, *traceback;
    if (!self->handle && !result && !PyErr_ExceptionMatches(PyExc_Exception)) {
        PyErr_Fetch(&type, &value, &traceback);
        call_method(self, s_exit, frame, error);
        PyErr_Restore(type, value, traceback);
    }
    return result;
}

static PyObject *LockContext_exit(LockContext *self, PyObject *const *args, Py_ssize_t count) {
    return leave(self, Py_None, s_exit, NULL, count > 1 ? args[1] : Py_None);
}

static PyObject *LockContext_exit_from(LockContext *self, PyObject *args) {
    PyObject *frame, *error;
    if (!PyArg_ParseTuple(args, "OO", &frame, &error)) return NULL;
    return leave(self, Py_None, s_exit, frame, error);
}

static PyObject *LockContext_aexit(LockContext *self, PyObject *const *args, Py_ssize_t count) {
    return leave(self, ready_none, s_aexit, NULL, count > 1 ? args[1] : Py_None);
}

static PyObject *LockContext_release(LockContext *self, UNUSED PyObject *none) {
    return finish(release_fast(self), Py_None, self, s_release, NULL, NULL);
}

static PyMethodDef LockContext_methods[] = {
    METHOD("__enter__", LockContext_enter, METH_NOARGS),
    METHOD("__exit__", LockContext_exit, METH_FASTCALL),
    METHOD("__aenter__", LockContext_aenter, METH_NOARGS),
    METHOD("__aexit__", LockContext_aexit, METH_FASTCALL),
    METHOD("_exit_from", LockContext_exit_from, METH_VARARGS),
    METHOD("_acquire", LockContext_acquire, METH_NOARGS),
    {"release", (PyCFunction)LockContext_release, METH_NOARGS,
     "release($self, /)\n--\n\nGive up one level of ownership. Never waits for another owner."},
    {0},
};

int context_setup(void) {
    PyObject **names[] = {&s_enter,   &s_aenter,  &s_exit, &s_aexit,
                          &s_acquire, &s_release, &s_run_hooks, &s_result};
    const char *texts[] = {"_enter_slow",   "_aenter_slow",  "_exit_slow", "_aexit_slow",
                           "_acquire_slow", "_release_slow", "run_hooks",       "result"};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(names); i++)
        if (!(*names[i] = PyUnicode_InternFromString(texts[i]))) return -1;
    return 0;
}

/* --- Ready: an awaitable that has its value already. It has no state, so two serve all. --- */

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

/* --- The four base classes. Each begins with `count` object fields, for the collector. --- */

#define FIELDS(self) ((PyObject **)((PyObject *)(self) + 1))
#define MEMBER(T, kind, field) {#field, kind, offsetof(T, field), 0, NULL}
#define BASE_CLASS(T, count, methods, ...)                                         \
    static int T##_traverse(T *self, visitproc visit, void *arg) {                 \
        for (int i = 0; i < count; i++) Py_VISIT(FIELDS(self)[i]);                 \
        return 0;                                                                  \
    }                                                                              \
    static int T##_clear(T *self) {                                                \
        for (int i = 0; i < count; i++) Py_CLEAR(FIELDS(self)[i]);                 \
        return 0;                                                                  \
    }                                                                              \
    static void T##_dealloc(T *self) {                                             \
        PyObject_GC_UnTrack(self);                                                 \
        T##_clear(self);                                                           \
        Py_TYPE(self)->tp_free(self);                                              \
    }                                                                              \
    static PyMemberDef T##_members[] = {__VA_ARGS__, {0}};                         \
    PyTypeObject T##Type = {                                                       \
        PyVarObject_HEAD_INIT(NULL, 0)                                             \
        .tp_name = "namedmutex._backends.posix._core." #T "Base",                  \
        .tp_basicsize = sizeof(T),                                                 \
        .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC, \
        .tp_new = PyType_GenericNew,                                               \
        .tp_dealloc = (destructor)T##_dealloc,                                     \
        .tp_traverse = (traverseproc)T##_traverse,                                 \
        .tp_clear = (inquiry)T##_clear,                                            \
        .tp_members = T##_members,                                                 \
        .tp_methods = methods,                                                     \
    }

BASE_CLASS(Caller, 2, NULL, MEMBER(Caller, T_OBJECT_EX, held), MEMBER(Caller, T_OBJECT_EX, task),
           MEMBER(Caller, T_ULONGLONG, thread_id), MEMBER(Caller, T_BOOL, is_thread),
           MEMBER(Caller, T_BOOL, is_worker), MEMBER(Caller, T_BOOL, ended));
BASE_CLASS(LocalState, 5, NULL, MEMBER(LocalState, T_OBJECT_EX, lock), MEMBER(LocalState, T_OBJECT_EX, lines),
           MEMBER(LocalState, T_OBJECT_EX, generators), MEMBER(LocalState, T_OBJECT_EX, context),
           MEMBER(LocalState, T_OBJECT_EX, releaser), MEMBER(LocalState, T_PYSSIZET, reentries),
           MEMBER(LocalState, T_PYSSIZET, blocks), MEMBER(LocalState, T_PYSSIZET, empty_blocks),
           MEMBER(LocalState, T_PYSSIZET, late_releases),
           MEMBER(LocalState, T_BOOL, abandoned), MEMBER(LocalState, T_BOOL, has_hooks));
BASE_CLASS(Handle, 2, NULL, MEMBER(Handle, T_OBJECT_EX, state),
           MEMBER(Handle, T_OBJECT_EX, fixed_owner), MEMBER(Handle, T_BOOL, closed),
           MEMBER(Handle, T_BOOL, may_wait), MEMBER(Handle, T_BOOL, abandon_on_error));
BASE_CLASS(LockContext, 2, LockContext_methods, {"_handle", T_OBJECT_EX, offsetof(LockContext, handle), 0, NULL},
           {"_timeout", T_OBJECT_EX, offsetof(LockContext, timeout), 0, NULL});
