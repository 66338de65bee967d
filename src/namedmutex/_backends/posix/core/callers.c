/* Who is calling: a cache in front of the Python function that decides, in callers.py. */
#include "context.h"

#define SCHEDULERS 3
#define ASYNCIO 0 /* its place among them */

typedef struct {
    uint64_t thread, forks;
    void *running[SCHEDULERS], *current[SCHEDULERS];
} Whereabouts;

static struct {
    PyObject *module_name, *running, *current;
} probes[SCHEDULERS];

PyObject *acquired, *own_error;
static PyObject *modules, *identify, *find_probe;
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

/* --- Tasks of asyncio. A server makes one for each request, so they get their callers here.
 *
 * A caller learns of its task's end from a done callback, and running one takes as long as a third
 * of a short task. But the end matters only to an owner. So a new caller is *watched*, which is to
 * say has that callback, only while it owns a mutex. It is watched for good once Python code has
 * asked for it, or once adding and removing the callback has cost as much as running it would.
 */

#define BRIEF_WATCHES 8

static PyTypeObject *task_caller_type;
static PyObject *task_callers; /* by the address of the task */
static Whereabouts loop_at;    /* where Python last found a task outside any green thread */
static unsigned long long loop_thread_id;

static int tell_task(Caller *caller, PyObject *method) {
    PyObject *task = PyObject_CallNoArgs(caller->task), *result = NULL;
    PyObject *callback = task ? PyObject_GetAttr((PyObject *)caller, names.finish) : NULL;
    if (callback)
        result = task == Py_None ? Py_NewRef(Py_None) : PyObject_CallMethodOneArg(task, method, callback);
    Py_XDECREF(task);
    Py_XDECREF(callback);
    Py_XDECREF(result);
    return result ? 0 : -1;
}

int watch(Caller *caller) {
    if (caller->is_unwatched && tell_task(caller, names.add_done_callback) < 0) return -1;
    caller->is_unwatched = false;
    return 0;
}

int watch_for_good(Caller *caller) {
    caller->brief_watches = 0;
    return watch(caller);
}

/* Call this after a last release, if the caller has brief watches left. */
int unwatch(Caller *caller) {
    if (PySet_Size(caller->held)) return PyErr_Occurred() ? -1 : 0;
    caller->brief_watches--;
    caller->is_unwatched = true;
    if (tell_task(caller, names.remove_done_callback) < 0) return -1;
    if (caller->is_unwatched) return 0;
    caller->is_unwatched = true; /* a finalizer or thread added one meanwhile, which may be gone */
    return watch(caller);
}

static PyObject *on_task_collected(Caller *caller, PyObject *reference) {
    Py_CLEAR(cached_caller);
    if (caller->ended) Py_RETURN_NONE;
    if (!caller->is_unwatched)
        return PyObject_CallMethodOneArg((PyObject *)caller, names._on_collected, reference);
    caller->ended = true;
    if (PyDict_GetItemWithError(task_callers, caller->key) == (PyObject *)caller)
        PyDict_DelItem(task_callers, caller->key);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static Caller *new_task_caller(PyObject *task, PyObject *key) {
    static PyMethodDef definition = METHOD("on_task_collected", on_task_collected, METH_O);
    Caller *caller = (Caller *)task_caller_type->tp_alloc(task_caller_type, 0);
    if (!caller) return NULL;
    caller->key = Py_NewRef(key);
    caller->is_unwatched = true;
    caller->brief_watches = BRIEF_WATCHES;
    PyObject *callback = PyCFunction_New(&definition, (PyObject *)caller), *first = NULL;
    if (callback && (caller->held = PySet_New(NULL)) && (caller->waits = PyList_New(0)) &&
        (caller->empty_blocks = PyDict_New()) && (caller->task = PyWeakref_NewRef(task, callback)))
        first = PyDict_SetDefault(task_callers, key, (PyObject *)caller); /* a finalizer may be faster */
    Py_XINCREF(first);
    Py_XDECREF(callback);
    Py_DECREF(caller);
    return (Caller *)first;
}

/* Not so for one that a task stands in for, or whose task had the same address. */
static bool is_caller_of(PyObject *caller, PyObject *task) {
    if (!Py_IS_TYPE(caller, task_caller_type) || ((Caller *)caller)->ended) return false;
    PyObject *reference = ((Caller *)caller)->task;
    PyObject *own = reference && PyWeakref_CheckRef(reference) ? PyObject_CallNoArgs(reference) : NULL;
    Py_XDECREF(own);
    return own == task;
}

/* The caller, if only the task differs from `loop_at`. Otherwise NULL, with or without an error. */
static Caller *find_task_caller(Whereabouts here) {
    PyObject *task = here.current[ASYNCIO];
    here.current[ASYNCIO] = loop_at.current[ASYNCIO];
    if (!task || task == Py_None || memcmp(&here, &loop_at, sizeof here) != 0) return NULL;
    unsigned long long thread_id = loop_thread_id;
    PyObject *key = PyLong_FromVoidPtr(task);
    if (!key) return NULL;
    PyObject *known = PyDict_GetItemWithError(task_callers, key);
    Caller *caller = NULL;
    if (known && is_caller_of(known, task)) caller = (Caller *)Py_NewRef(known);
    if (!known && !PyErr_Occurred()) caller = new_task_caller(task, key);
    Py_DECREF(key);
    if (caller) caller->thread_id = thread_id;
    return caller;
}

/* --- Any caller --- */

static Caller *ask_python(Whereabouts *here) {
    PyObject *caller = PyObject_CallNoArgs(identify);
    if (!caller) return NULL;
    if (!PyObject_TypeCheck(caller, &CallerType) || !((Caller *)caller)->held) {
        Py_DECREF(caller);
        return (Caller *)PyErr_Format(PyExc_TypeError, "identify() must return a Caller");
    }
    if (here->current[ASYNCIO] && is_caller_of(caller, here->current[ASYNCIO])) {
        loop_at = *here;
        loop_thread_id = ((Caller *)caller)->thread_id;
    }
    return (Caller *)caller;
}

Caller *find_caller(void) {
    Whereabouts here;
    if (!identify) return (Caller *)PyErr_Format(PyExc_RuntimeError, "configure() was not called");
    if (locate(&here) < 0) return NULL;
    if (cached_caller && memcmp(&here, &cached_at, sizeof here) == 0)
        return (Caller *)Py_NewRef(cached_caller);
    Caller *caller = find_task_caller(here);
    if (!caller && (PyErr_Occurred() || !(caller = ask_python(&here)))) return NULL;
    cached_at = here;
    Py_XSETREF(cached_caller, (Caller *)Py_NewRef(caller));
    return caller;
}

static PyObject *current_caller(UNUSED PyObject *module, UNUSED PyObject *none) {
    Caller *caller = find_caller();
    if (caller && watch_for_good(caller) < 0) Py_CLEAR(caller);
    return (PyObject *)caller;
}

static PyObject *forget_caller(UNUSED PyObject *module, UNUSED PyObject *args) {
    Py_CLEAR(cached_caller);
    Py_RETURN_NONE;
}

static PyObject *configure(UNUSED PyObject *module, PyObject *args) {
    if (identify) return PyErr_Format(PyExc_RuntimeError, "configure() was called already");
    if (!PyArg_ParseTuple(args, "OO(UUU)OO!O!O", &identify, &find_probe, &probes[0].module_name,
                          &probes[1].module_name, &probes[2].module_name, &acquired, &PyType_Type,
                          &task_caller_type, &PyDict_Type, &task_callers, &own_error) ||
        make_ready_results() < 0) {
        identify = NULL;
        return NULL;
    }
    Py_INCREF(args); /* keeps all of the above for good */
    modules = Py_NewRef(PyImport_GetModuleDict());
    Py_RETURN_NONE;
}

PyMethodDef caller_functions[] = {
    METHOD("configure", configure, METH_VARARGS),
    METHOD("current_caller", current_caller, METH_NOARGS),
    METHOD("forget_caller", forget_caller, METH_VARARGS),
    {0},
};
