/* The uncontended enter and exit, which all forms share. Every other case goes to Python. */
#include "context.h"

/* --- Entering and leaving. These return 1 when done, 0 to ask Python, -1 on an error. --- */

#define DERIVES(object, base) (Py_TYPE(object)->tp_base == &base) /* directly; that is quicker */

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

/* Whether `acquire()` has nothing to raise or to note until its result is awaited. */
bool may_acquire_later(LockContext *lock_context) {
    LocalState *state;
    Page *page;
    return entrance(lock_context, &state, &page) && !state->late_releases;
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

/* Takes a level if that needs no waiting. `context` is the thread's, from context_of(). */
static int enter_in(PyObject *context, LockContext *lock_context, Caller *caller, Level level,
                    Occasion occasion) {
    LocalState *state;
    Page *page;
    Handle *handle = entrance(lock_context, &state, &page);
    if (!handle || (state->late_releases && !level.is_block)) return 0;
    /* A pool's job may leave the generator behind, so Python watches it. */
    if (caller->is_worker && context != Py_None && is_generator(level.frame)) return 0;
    Caller *owner = owner_through(handle, caller);
    if (page_owner(page) == (PyObject *)caller && owner == caller && occasion != IN_TURN) {
        if (state->releaser != Py_None || (state->blocks && state->context != context)) return 0;
        if (level.is_block && open_block(state, level.frame, context) < 0) return -1;
        state->reentries++;
        return 1;
    }
    if (has_lines(state) && occasion != IN_TURN) return 0;
    if (PyList_GET_SIZE(state->generators) || !owner->held) return 0;
    if (occasion == WOKEN ? !page_acquire_woken(page, (PyObject *)owner, owner->thread_id)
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

int enter_as(LockContext *lock_context, Caller *caller, Level level, Occasion occasion) {
    if (caller->is_unwatched && watch(caller) < 0) return -1;
    PyObject *context = context_of(caller); /* first, because this can run the collector */
    if (!context) return -1;
    int done = enter_in(context, lock_context, caller, level, occasion);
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
    if (done > 0 && state->has_hooks) done = call_method(state, names.run_hooks, NULL, NULL);
    if (done > 0 && owner->brief_watches && unwatch(owner) < 0) done = -1;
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
        if (release_as(lock_context, caller) == 0) call_method(lock_context, names._release_slow, NULL, NULL);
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
    PyObject *slow = level.is_block ? names._enter_slow : names._acquire_slow;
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
            done = PyErr_CheckSignals() < 0 ? -1 : enter_as(lock_context, caller, level, WOKEN);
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
    int done = enter_as(lock_context, caller, level, ARRIVING);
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

static PyObject *LockContext_acquire_at_once(LockContext *self, UNUSED PyObject *none) {
    Caller *caller = find_caller();
    if (!caller) return NULL;
    int done = enter_as(self, caller, BY_HAND, ARRIVING);
    Py_DECREF(caller);
    return done < 0 ? NULL : Py_NewRef(done ? Py_True : Py_False);
}

static PyObject *LockContext_take_turn(LockContext *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 4 || !PyObject_TypeCheck(args[1], &CallerType))
        return PyErr_Format(PyExc_TypeError, "expected an acquisition, a caller, is_block and a frame");
    int done = enter_as(self, (Caller *)args[1], (Level){args[2] == Py_True, args[3]}, IN_TURN);
    if (done < 0 || (done && PyObject_SetAttr(args[0], s_result, acquired) < 0)) return NULL;
    return Py_NewRef(done ? Py_True : Py_False);
}

static PyObject *LockContext_aenter(LockContext *self, UNUSED PyObject *none) {
    Level level = {true, current_frame()};
    Caller *caller = find_caller();
    if (!caller) return NULL;
    int done = caller->task == Py_None ? 0 : enter_as(self, caller, level, ARRIVING);
    Py_DECREF(caller);
    return finish(done, ready_acquired, self, names._aenter_slow, level.frame, NULL);
}

/* A lock context of several mutexes has no handle. Its exit is repeated after any error but our own,
 * because a signal handler can raise anything. A `frame` of NULL stands for the current one. */
static PyObject *leave(LockContext *self, PyObject *left, PyObject *slow, PyObject *frame, PyObject *error) {
    int done = exit_block(self, frame, error);
    if (!done && !frame) frame = current_frame();
    PyObject *result = finish(done, left, self, slow, frame, error), *type, *value, *traceback;
    if (!self->handle && !result && !PyErr_ExceptionMatches(own_error)) {
        PyErr_Fetch(&type, &value, &traceback);
        call_method(self, slow, frame, error);
        PyErr_Restore(type, value, traceback);
    }
    return result;
}

static PyObject *LockContext_exit(LockContext *self, PyObject *const *args, Py_ssize_t count) {
    return leave(self, Py_None, names._exit_slow, NULL, count > 1 ? args[1] : Py_None);
}

static PyObject *LockContext_exit_from(LockContext *self, PyObject *args) {
    PyObject *frame, *error;
    if (!PyArg_ParseTuple(args, "OO", &frame, &error)) return NULL;
    return leave(self, Py_None, names._exit_slow, frame, error);
}

static PyObject *LockContext_aexit(LockContext *self, PyObject *const *args, Py_ssize_t count) {
    return leave(self, ready_none, names._aexit_slow, NULL, count > 1 ? args[1] : Py_None);
}

static PyObject *LockContext_release(LockContext *self, UNUSED PyObject *none) {
    return finish(release_fast(self), Py_None, self, names._release_slow, NULL, NULL);
}

PyMethodDef LockContext_methods[] = {
    METHOD("__enter__", LockContext_enter, METH_NOARGS),
    METHOD("__exit__", LockContext_exit, METH_FASTCALL),
    METHOD("__aenter__", LockContext_aenter, METH_NOARGS),
    METHOD("__aexit__", LockContext_aexit, METH_FASTCALL),
    METHOD("_exit_from", LockContext_exit_from, METH_VARARGS),
    METHOD("_acquire", LockContext_acquire, METH_NOARGS),
    METHOD("_acquire_at_once", LockContext_acquire_at_once, METH_NOARGS),
    METHOD("_take_turn", LockContext_take_turn, METH_FASTCALL),
    {"release", (PyCFunction)LockContext_release, METH_NOARGS,
     "release($self, /)\n--\n\nGive up one level of ownership. Never waits for another owner."},
    {0},
};
