/* Page: this process's mapping of the shared page, and who in this process holds the word. */
#include "core.h"

#include <sys/mman.h>
#include <time.h>

#ifdef CLOCK_MONOTONIC_COARSE
#define CHEAP_CLOCK CLOCK_MONOTONIC_COARSE /* never a system call, whatever the clock source */
#else
#define CHEAP_CLOCK CLOCK_MONOTONIC
#endif

#define CHECK_NS 900000000 /* under a second, also by a coarse clock */

static uint64_t read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

uint64_t monotonic_ns(void) { return read_clock(CLOCK_MONOTONIC); }

static bool is_sound(PyObject *file) {
    return !file || !Py_IS_TYPE(file, &FileType) || file_is_sound((File *)file);
}

/* The word and the owner change in one step, so Ctrl-C can't fall between them.
 * It also fails while the file is in doubt. PageLock.check_file() settles that. */
bool page_acquire(Page *page, uint64_t expected, uint64_t flags, PyObject *owner, uint64_t thread) {
    if (!page_mapped(page) || !page->token || page->owner) return false;
    Shared *shared = page->shared;
    uint64_t now = read_clock(CHEAP_CLOCK);
    if (now >= page->check_at) {
        if (!is_sound(page->file) || !is_sound(page->lease_file)) return false;
        page->check_at = now + CHECK_NS;
    }
    if (!atomic_compare_exchange_strong(&shared->word, &expected, page->token | flags)) return false;
    if (atomic_load(&shared->condemned)) {
        page_release(page, expected & ~WAITERS ? ABANDONED : 0);
        return false;
    }
    page->owner = Py_NewRef(owner);
    atomic_store_explicit(&shared->note_thread, thread, memory_order_relaxed);
    atomic_store_explicit(&shared->note_since, now, memory_order_relaxed);
    atomic_store_explicit(&shared->note_token, page->token, memory_order_release);
    return true;
}

/* Other waiters rely on the one that was woken to set WAITERS again. */
bool page_acquire_woken(Page *page, PyObject *owner, uint64_t thread) {
    return page_acquire(page, WAITERS, WAITERS, owner, thread) ||
           page_acquire(page, 0, WAITERS, owner, thread);
}

/* Frees the word if it still has our token. Returns whether a waiter asked to be woken. */
bool page_release(Page *page, uint64_t flags) {
    uint64_t word = page->token;
    while ((word & ~FLAGS) == page->token &&
           !atomic_compare_exchange_weak(&page->shared->word, &word, (word & WAITERS) | flags)) {
    }
    Py_CLEAR(page->owner);
    return word & WAITERS;
}

static void drop_mapping(Page *self) {
    /* After MADV_DONTFORK a child may have something else at this address. */
    if (self->shared && (self->inherited || self->forks == fork_count))
        munmap(self->shared, PAGE_BYTES);
    self->shared = NULL;
    self->token = 0;
    Py_CLEAR(self->lease_file);
    Py_CLEAR(self->owner);
}

bool page_require_mapped(Page *self) {
    if (!page_mapped(self)) PyErr_SetString(PyExc_BufferError, "the page is not mapped");
    return page_mapped(self);
}

void *page_field(Page *self, Py_ssize_t offset, Py_ssize_t size, Py_ssize_t alignment) {
    if (!page_require_mapped(self)) return NULL;
    if (offset < 0 || size < 0 || size > PAGE_BYTES || offset > PAGE_BYTES - size ||
        offset % alignment)
        return PyErr_Format(PyExc_ValueError, "no field at offset %zd", offset);
    return (char *)self->shared + offset;
}

#ifdef __linux__
/* qemu-user agrees to any advice, also to one that does not exist, and follows none. */
static bool advice_is_followed(void *address) {
    static int answer = -1;
    if (answer < 0) answer = madvise(address, PAGE_BYTES, -1) < 0;
    return answer;
}
#endif

static PyObject *Page_map(Page *self, PyObject *args) {
    int fd, for_lease;
    if (!PyArg_ParseTuple(args, "ip", &fd, &for_lease)) return NULL;
    if (page_owner(self)) return PyErr_Format(PyExc_BufferError, "the page is held");
    drop_mapping(self);
    void *address = mmap(NULL, PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (address == MAP_FAILED) return PyErr_SetFromErrno(PyExc_OSError);
    self->shared = address;
    self->forks = fork_count;
    self->inherited = true;
    self->check_at = read_clock(CHEAP_CLOCK) + CHECK_NS;
#ifdef __linux__
    if (for_lease && madvise(address, PAGE_BYTES, MADV_DONTFORK) == 0) {
        self->inherited = !advice_is_followed(address);
        Py_RETURN_TRUE;
    }
#endif
    Py_RETURN_FALSE;
}

static PyObject *Page_in_doubt(Page *self, UNUSED PyObject *none) {
    if (!page_require_mapped(self)) return NULL;
    return PyBool_FromLong(read_clock(CHEAP_CLOCK) >= self->check_at ||
                           atomic_load(&self->shared->condemned));
}

static PyObject *Page_trust(Page *self, PyObject *trusted) {
    self->check_at = trusted == Py_True ? read_clock(CHEAP_CLOCK) + CHECK_NS : 0;
    if (trusted == Py_True && page_mapped(self)) atomic_store(&self->shared->condemned, 0);
    Py_RETURN_NONE;
}

static PyObject *Page_unmap(Page *self, PyObject *force) {
    if (page_owner(self) && force != Py_True) Py_RETURN_FALSE;
    drop_mapping(self);
    Py_RETURN_TRUE;
}

static PyObject *Page_load(Page *self, PyObject *arg) {
    Py_ssize_t offset = PyLong_AsSsize_t(arg);
    if (offset == -1 && PyErr_Occurred()) return NULL;
    _Atomic uint64_t *cell = page_field(self, offset, 8, 8);
    return cell ? PyLong_FromUnsignedLongLong(atomic_load(cell)) : NULL;
}

static PyObject *Page_store(Page *self, PyObject *args) {
    Py_ssize_t offset;
    unsigned long long value;
    if (!PyArg_ParseTuple(args, "nK", &offset, &value)) return NULL;
    _Atomic uint64_t *cell = page_field(self, offset, 8, 8);
    if (!cell) return NULL;
    atomic_store(cell, value);
    Py_RETURN_NONE;
}

static PyObject *Page_swap_if(Page *self, PyObject *args) {
    Py_ssize_t offset;
    unsigned long long old, new;
    if (!PyArg_ParseTuple(args, "nKK", &offset, &old, &new)) return NULL;
    _Atomic uint64_t *cell = page_field(self, offset, 8, 8);
    uint64_t expected = old;
    return cell ? PyBool_FromLong(atomic_compare_exchange_strong(cell, &expected, new)) : NULL;
}

static PyObject *Page_read(Page *self, PyObject *args) {
    Py_ssize_t offset, size;
    if (!PyArg_ParseTuple(args, "nn", &offset, &size)) return NULL;
    char *start = page_field(self, offset, size, 1);
    return start ? PyBytes_FromStringAndSize(start, size) : NULL;
}

PyObject *page_fulfil(Page *self, uint64_t old_word, PyObject *acquisition, PyObject *result) {
    if (PyObject_SetAttr(acquisition, s_result, result) == 0) Py_RETURN_TRUE;
    page_release(self, old_word & ~WAITERS ? ABANDONED : 0);
    return NULL;
}

static PyObject *Page_acquire_word(Page *self, PyObject *args) {
    unsigned long long expected, flags, thread;
    PyObject *owner, *acquisition, *result;
    if (!PyArg_ParseTuple(args, "KKOKOO", &expected, &flags, &owner, &thread, &acquisition, &result) ||
        !page_require_mapped(self))
        return NULL;
    if (!page_acquire(self, expected, flags & WAITERS, owner, thread)) Py_RETURN_FALSE;
    return page_fulfil(self, expected, acquisition, result);
}

static PyObject *Page_release_word(Page *self, PyObject *args) {
    PyObject *owner;
    int abandoned;
    if (!PyArg_ParseTuple(args, "Op", &owner, &abandoned)) return NULL;
    if (page_owner(self) != owner) Py_RETURN_NONE;
    return PyBool_FromLong(page_release(self, abandoned ? ABANDONED : 0));
}

static PyObject *Page_get_owner(Page *self, UNUSED void *closure) {
    return Py_NewRef(page_owner(self) ? self->owner : Py_None);
}

static PyObject *Page_get_token(Page *self, UNUSED void *closure) {
    return PyLong_FromUnsignedLongLong(page_mapped(self) ? self->token : 0);
}

static int Page_set_token(Page *self, PyObject *value, UNUSED void *closure) {
    uint64_t token = value ? PyLong_AsUnsignedLongLong(value) : 0;
    if (PyErr_Occurred()) return -1;
    if (!self->token) self->token = token & ~FLAGS; /* a signal handler may have been faster */
    return 0;
}

static int Page_traverse(Page *self, visitproc visit, void *arg) {
    Py_VISIT(self->owner);
    return 0;
}

static void Page_dealloc(Page *self) {
    PyObject_GC_UnTrack(self);
    /* A held page stays mapped, and so its lease stays, until the process is really gone. */
    if (!page_owner(self)) drop_mapping(self);
    Py_CLEAR(self->owner);
    Py_CLEAR(self->file);
    Py_TYPE(self)->tp_free(self);
}

static PyMethodDef Page_methods[] = {
    METHOD("map", Page_map, METH_VARARGS),
    METHOD("unmap", Page_unmap, METH_O),
    METHOD("in_doubt", Page_in_doubt, METH_NOARGS),
    METHOD("trust", Page_trust, METH_O),
    METHOD("load", Page_load, METH_O),
    METHOD("store", Page_store, METH_VARARGS),
    METHOD("swap_if", Page_swap_if, METH_VARARGS),
    METHOD("read", Page_read, METH_VARARGS),
    METHOD("acquire_word", Page_acquire_word, METH_VARARGS),
    METHOD("release_word", Page_release_word, METH_VARARGS),
    METHOD("vacancy", Page_vacancy, METH_O),
    METHOD("oldest", Page_oldest, METH_NOARGS),
    METHOD("occupy", Page_occupy, METH_VARARGS),
    METHOD("report", Page_report, METH_VARARGS),
#ifdef __linux__
    METHOD("park", Page_park, METH_VARARGS),
#endif
    METHOD("pass_on", Page_pass_on, METH_NOARGS),
    METHOD("hand_over", Page_hand_over, METH_NOARGS),
    {0},
};

static PyMemberDef Page_members[] = {
    {"file", T_OBJECT_EX, offsetof(Page, file), 0, NULL},
    {"lease_file", T_OBJECT, offsetof(Page, lease_file), 0, NULL},
    {0},
};

static PyGetSetDef Page_getset[] = {
    {"owner", (getter)Page_get_owner, NULL, NULL, NULL},
    {"token", (getter)Page_get_token, (setter)Page_set_token, NULL, NULL},
    {0},
};

PyTypeObject PageType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "namedmutex._backends.posix._core.Page",
    .tp_basicsize = sizeof(Page),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)Page_dealloc,
    .tp_traverse = (traverseproc)Page_traverse,
    .tp_methods = Page_methods,
    .tp_members = Page_members,
    .tp_getset = Page_getset,
};
