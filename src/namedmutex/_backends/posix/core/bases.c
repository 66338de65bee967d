/* The four base classes. Each begins with `count` object fields, for the collector. */
#include "context.h"

struct Names names;
PyObject *s_result;

int context_setup(void) {
#define INTERN(name) (names.name = PyUnicode_InternFromString(#name)) &&
    return NAMES(INTERN)(s_result = PyUnicode_InternFromString("result")) ? 0 : -1;
}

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

BASE_CLASS(Caller, 5, NULL, MEMBER(Caller, T_OBJECT_EX, held), MEMBER(Caller, T_OBJECT_EX, task),
           MEMBER(Caller, T_OBJECT_EX, waits), MEMBER(Caller, T_OBJECT_EX, empty_blocks),
           MEMBER(Caller, T_OBJECT_EX, key),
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
BASE_CLASS(LockContext, 3, LockContext_methods, {"_handle", T_OBJECT_EX, offsetof(LockContext, handle), 0, NULL},
           {"_timeout", T_OBJECT_EX, offsetof(LockContext, timeout), 0, NULL},
           {"_mutex", T_OBJECT_EX, offsetof(LockContext, mutex), 0, NULL});
