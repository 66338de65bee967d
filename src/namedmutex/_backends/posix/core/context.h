/* What the files of the fast path share. _backends/plain.py documents the four base classes, and
 * is their twin for systems without this core.
 */
#pragma once

#include "core.h"

typedef struct {
    PyObject_HEAD
    PyObject *held, *task, *waits, *empty_blocks, *key;
    unsigned long long thread_id;
    char is_thread, is_worker, ended;
    bool is_unwatched; /* see callers.c */
    int brief_watches;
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
    PyObject *handle, *timeout, *mutex;
} LockContext;

/* A level is a block's, or it is taken by hand. */
typedef struct {
    bool is_block;
    PyObject *frame; /* the one that has the block, or None */
} Level;

static const Level BY_HAND = {false, Py_None};

/* Why a caller tries now. A woken one comes from the waiter table. One in turn is first in a line. */
typedef enum { ARRIVING, WOKEN, IN_TURN } Occasion;

/* The names of the Python attributes that the fast path uses. */
#define NAMES(X)                                                                               \
    X(_enter_slow) X(_aenter_slow) X(_exit_slow) X(_aexit_slow) X(_acquire_slow)               \
    X(_release_slow) X(_pending_acquire) X(run_hooks) X(finish) X(_on_collected)               \
    X(add_done_callback) X(remove_done_callback) X(timeout) X(_coroutine) X(close)
#define DECLARE(name) PyObject *name;
extern struct Names { NAMES(DECLARE) } names;

/* callers.c */
extern PyObject *acquired; /* WaitResult.ACQUIRED */
extern PyObject *own_error; /* MutexError */
Caller *find_caller(void);
int watch(Caller *caller);
int watch_for_good(Caller *caller);
int unwatch(Caller *caller);

/* context.c */
extern PyMethodDef LockContext_methods[];
int enter_as(LockContext *lock_context, Caller *caller, Level level, Occasion occasion);
bool may_acquire_later(LockContext *lock_context);

/* awaitables.c */
extern PyObject *ready_acquired, *ready_none;
int make_ready_results(void);
PyObject *new_lazy_acquire(LockContext *mutex, PyObject *timeout, Caller *caller);
