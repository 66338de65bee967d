/* The module, and the system calls whose structures differ between platforms. */
#include "core.h"

#include <fcntl.h>
#include <pthread.h>
#ifdef __linux__
#include <sys/prctl.h>
#include <sys/syscall.h>
#endif

uint64_t fork_count;

static void after_fork(void) {
    fork_count++;
    close_files_after_fork();
}

static PyObject *now(UNUSED PyObject *module, UNUSED PyObject *none) {
    return PyLong_FromUnsignedLongLong(monotonic_ns());
}

static PyObject *setting(UNUSED PyObject *module, PyObject *variable) {
    const char *name = PyUnicode_AsUTF8(variable), *value = name ? getenv(name) : NULL;
    return name ? PyUnicode_DecodeFSDefault(value ? value : "") : NULL;
}

/* A File closes itself, so no Ctrl-C after the call can leak the descriptor. */
static PyObject *open_pidfd(UNUSED PyObject *module, PyObject *args) {
    int pid;
    if (!PyArg_ParseTuple(args, "i", &pid)) return NULL;
#ifdef SYS_pidfd_open
    return (PyObject *)file_new(syscall(SYS_pidfd_open, pid, 0), "");
#else
    errno = ENOSYS;
    return PyErr_SetFromErrno(PyExc_OSError);
#endif
}

#ifdef __linux__
static int byte_lock(PyObject *args, int command, short type, struct flock *lock) {
    int fd;
    long long offset;
    if (!PyArg_ParseTuple(args, "iL", &fd, &offset)) return -1;
    *lock = (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = offset, .l_len = 1};
    if (fcntl(fd, command, lock) == 0) return 0;
    PyErr_SetFromErrno(PyExc_OSError);
    return -1;
}

/* The write lock shows that the byte is unused. As a read lock, pinning.py can then share it. */
static PyObject *take_lease(UNUSED PyObject *module, PyObject *args) {
    struct flock lock;
    if (byte_lock(args, F_OFD_SETLK, F_WRLCK, &lock) < 0) return NULL;
    return byte_lock(args, F_OFD_SETLK, F_RDLCK, &lock) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *adopt_orphans(UNUSED PyObject *module, UNUSED PyObject *none) {
    return PyBool_FromLong(prctl(PR_SET_CHILD_SUBREAPER, 1UL, 0UL, 0UL, 0UL) == 0);
}

static PyObject *lease_is_held(UNUSED PyObject *module, PyObject *args) {
    struct flock lock;
    if (byte_lock(args, F_OFD_GETLK, F_WRLCK, &lock) < 0) return NULL;
    return PyBool_FromLong(lock.l_type != F_UNLCK);
}
#endif

static PyObject *leak(UNUSED PyObject *module, PyObject *object) {
    Py_INCREF(object);
    Py_RETURN_NONE;
}

static PyMethodDef system_functions[] = {
    METHOD("leak", leak, METH_O),
    METHOD("now", now, METH_NOARGS),
#ifdef __linux__
    METHOD("take_lease", take_lease, METH_VARARGS),
    METHOD("adopt_orphans", adopt_orphans, METH_NOARGS),
    METHOD("lease_is_held", lease_is_held, METH_VARARGS),
#endif
    METHOD("setting", setting, METH_O),
    METHOD("open_pidfd", open_pidfd, METH_VARARGS),
    {0},
};

static int exec_module(PyObject *module) {
    static bool loaded; /* the state is static, so it can serve one copy of the package */
    if (loaded) {
        PyErr_SetString(PyExc_ImportError, "namedmutex can be loaded only once in a process");
        return -1;
    }
    PyTypeObject *types[] = {&PageType, &FileType, &CallerType, &LocalStateType,
                             &HandleType, &LockContextType, &ReadyType, &LazyAcquireType, &ShortcutType};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i]) < 0) return -1;
    if (PyModule_AddIntMacro(module, PRESENCE_MS) < 0 ||
        PyModule_AddIntMacro(module, LONGEST_NAP_MS) < 0 ||
        PyModule_AddIntMacro(module, BARGING_NS) < 0 || PyModule_AddIntMacro(module, FUTEX_NS) < 0 ||
        PyModule_AddIntMacro(module, ON_DISK) < 0)
        return -1;
    if (context_setup() < 0 || PyModule_AddFunctions(module, caller_functions) < 0 ||
        PyModule_AddFunctions(module, shortcut_functions) < 0 ||
        PyModule_AddFunctions(module, bell_functions) < 0)
        return -1;
    if ((errno = pthread_atfork(NULL, NULL, after_fork))) {
        PyErr_SetFromErrno(PyExc_OSError);
        return -1;
    }
    Py_AtExit(close_all_files); /* if its table is full, the next use of a name tidies up */
    loaded = true;
    return 0;
}

static PyModuleDef_Slot slots[] = {{Py_mod_exec, exec_module}, {0}};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "namedmutex._backends.posix._core",
    .m_methods = system_functions,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__core(void) { return PyModuleDef_Init(&definition); }
