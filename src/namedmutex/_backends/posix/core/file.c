/* File: a descriptor that keeps an object alive, and removes it when it was the last.
 *
 * This is in C so that it can also run after the interpreter has shut down: until then an
 * atexit handler or a daemon thread may still need the mutex.
 */
#include "core.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#ifdef __linux__
#include <poll.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#define OVERLAY_MAGIC 0x794c7630
#endif

static File **open_files; /* by descriptor */
static size_t capacity;
static bool exiting;

static bool is_ours(File *self, struct stat *status) {
    return status->st_dev == self->device && status->st_ino == self->inode;
}

/* A daemon may have closed every descriptor, and the number may now be someone else's. */
bool file_is_intact(File *self) {
    struct stat status;
    return self->fd >= 0 && fstat(self->fd, &status) == 0 && is_ours(self, &status);
}

/* Whether it is intact, and still has a name if it had one. */
bool file_is_sound(File *self) {
    struct stat status;
    return fstat(self->fd, &status) == 0 && is_ours(self, &status) && (status.st_nlink || !self->path);
}

/* With the exclusive lock won: stop those who lost their descriptor from taking the mutex. Return
 * the owner's token if it may be one of them, else 0. We write the mark and then read the word,
 * and page_acquire() does the reverse, so at least one of us sees the other.
 * `is_remembered` tells whether the mutex remembers, and its last owner has not released it. */
static uint64_t condemn(int fd, bool *is_remembered) {
    struct stat status;
    Shared page;
    uint64_t mark = 1;
    uint32_t version_and_kind[] = {1, 1};
    *is_remembered = false;
    if (fstat(fd, &status) < 0 || status.st_nlink != 1 || status.st_size != PAGE_BYTES ||
        pread(fd, &page, 12, 0) != 12 || memcmp(page.header, "NAMEDMTX", 8) ||
        memcmp(page.header + 8, version_and_kind, 4))
        return 0;
    bool is_marked = pwrite(fd, &mark, sizeof mark, offsetof(Shared, condemned)) >= 0;
    atomic_thread_fence(memory_order_seq_cst);
    if (pread(fd, &page, offsetof(Shared, note_token), 0) != offsetof(Shared, note_token)) return 0;
    *is_remembered = page.remembers && page.word & ~WAITERS && !memcmp(page.header + 8, version_and_kind, 8);
    uint64_t token = page.word & ~FLAGS;
    bool is_anchored = token & LEASED && !(token & BY_DESCRIPTOR);
    return !is_marked || is_anchored || token == page.handleless ? 0 : token;
}

/* A rough judgement. If it keeps a file by mistake, the next use of the name removes that. */
static bool may_live(uint64_t token) {
    pid_t pid = token >> 2 & ((1 << 22) - 1);
    if (!pid || (exiting && pid == getpid()) || (kill(pid, 0) < 0 && errno == ESRCH)) return false;
#ifdef SYS_pidfd_open
    /* It may be a zombie, or about to be one: a dying process closes its descriptors first. */
    struct pollfd end = {.fd = syscall(SYS_pidfd_open, pid, 0), .events = POLLIN};
    if (end.fd < 0) return errno != ESRCH;
    bool has_ended = poll(&end, 1, 50) > 0;
    close(end.fd);
    if (has_ended) return false;
#endif
    return true;
}

/* With the exclusive lock won, every waiter in the table is dead. The table is the only record
 * of their sockets' files. */
static void sweep(int fd) {
    Slot slots[SLOT_COUNT];
    if (pread(fd, slots, sizeof slots, offsetof(Shared, slots)) != sizeof slots) return;
    for (Slot *slot = slots; slot < slots + SLOT_COUNT; slot++)
        if (slot->since) bell_remove(slot->bell);
}

/* Returns whether the object is over: no handle is left anywhere, and nothing is remembered. */
static bool remove_if_unused(File *self) {
    struct stat status;
    int flags = O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, fd = open(self->path, O_RDWR | flags);
    if (fd < 0 && errno != ENOENT) fd = open(self->path, O_RDONLY | flags);
    if (fd < 0) return false;
    bool unused = fstat(fd, &status) == 0 && is_ours(self, &status) && S_ISREG(status.st_mode) &&
                  flock(fd, LOCK_EX | LOCK_NB) == 0;
    if (unused) {
        bool is_remembered;
        uint64_t owner = condemn(fd, &is_remembered);
        unused = !is_remembered && !may_live(owner);
    }
    if (unused) sweep(fd);
    /* Someone else may have removed it since our open, and a new object may have the name. */
    if (unused && lstat(self->path, &status) == 0 && is_ours(self, &status)) unlink(self->path);
    close(fd);
    return unused;
}

static bool file_close(File *self) {
    if (self->closed) return false;
    self->closed = true;
    if (self->anchor) munmap(self->anchor, PAGE_BYTES);
    /* Close before probing: a forked child may share this descriptor's lock. */
    if (file_is_intact(self)) close(self->fd);
    if (self->fd >= 0) open_files[self->fd] = NULL;
    self->fd = -1;
    return self->path && remove_if_unused(self);
}

void close_all_files(void) {
    exiting = true;
    for (size_t fd = 0; fd < capacity; fd++) /* a lease lasts until the process is really gone */
        if (open_files[fd] && !open_files[fd]->close_at_fork) file_close(open_files[fd]);
}

void close_files_after_fork(void) {
    for (size_t fd = 0; fd < capacity; fd++)
        if (open_files[fd] && open_files[fd]->close_at_fork) file_close(open_files[fd]);
}

static bool make_room(size_t fd) {
    File **grown = fd < capacity ? open_files : realloc(open_files, 2 * (fd + 1) * sizeof *grown);
    if (grown && fd >= capacity)
        for (open_files = grown; capacity < 2 * (fd + 1);) grown[capacity++] = NULL;
    return grown;
}

/* Takes over what a system call returned: a descriptor, or -1 with errno set. */
File *file_new(int fd, const char *path) {
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0) return (File *)PyErr_SetFromErrno(PyExc_OSError);
    char *copy = *path ? strdup(path) : NULL;
    File *self = (copy || !*path) && make_room(fd) ? PyObject_New(File, &FileType) : NULL;
    if (!self) {
        free(copy);
        close(fd);
        return (File *)PyErr_NoMemory();
    }
    self->fd = fd;
    self->closed = self->close_at_fork = false;
    self->anchor = NULL;
    self->device = status.st_dev;
    self->inode = status.st_ino;
    self->path = copy;
    /* An older File with this number was closed behind its back, and must not pass for open. */
    if (open_files[fd]) open_files[fd]->fd = -1;
    open_files[fd] = self;
    return self;
}

static PyObject *File_new(UNUSED PyTypeObject *type, PyObject *args, UNUSED PyObject *kwargs) {
    int fd;
    PyObject *path = Py_None, *bytes = NULL;
    if (!PyArg_ParseTuple(args, "i|O", &fd, &path)) return NULL;
    if (path != Py_None && !PyUnicode_FSConverter(path, &bytes)) return NULL;
    errno = EBADF; /* for a negative number */
    File *self = file_new(fd, bytes ? PyBytes_AS_STRING(bytes) : "");
    Py_XDECREF(bytes);
    return (PyObject *)self;
}

static void File_dealloc(File *self) {
    file_close(self);
    free(self->path);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *File_close(File *self, UNUSED PyObject *none) {
    return PyBool_FromLong(file_close(self));
}

static PyObject *File_intact(File *self, UNUSED PyObject *none) {
    return PyBool_FromLong(file_is_intact(self));
}

static PyObject *File_is_deleted(File *self, UNUSED PyObject *none) {
    struct stat status;
    return PyBool_FromLong(fstat(self->fd, &status) == 0 && is_ours(self, &status) && !status.st_nlink);
}

#ifdef __linux__
static PyObject *File_link(File *self, UNUSED PyObject *none) {
    const char *path = self->path ? self->path : "";
    if (linkat(self->fd, "", AT_FDCWD, path, AT_EMPTY_PATH) == 0) Py_RETURN_NONE;
    /* Before Linux 6.10 that takes a capability. The way through /proc is slower. */
    if (errno != EEXIST) {
        char source[32];
        snprintf(source, sizeof source, "/proc/self/fd/%d", self->fd);
        if (linkat(AT_FDCWD, source, AT_FDCWD, path, AT_SYMLINK_FOLLOW) == 0) Py_RETURN_NONE;
    }
    return PyErr_SetFromErrno(PyExc_OSError);
}
#endif

static PyObject *File_anchor(File *self, UNUSED PyObject *none) {
    if (self->anchor || self->closed) Py_RETURN_NONE;
    void *address = mmap(NULL, PAGE_BYTES, PROT_NONE, MAP_SHARED, self->fd, 0);
    if (address == MAP_FAILED) return PyErr_SetFromErrno(PyExc_OSError);
    self->anchor = address;
    Py_RETURN_NONE;
}

static PyObject *File_is_on_overlay(UNUSED File *self, UNUSED PyObject *none) {
#ifdef __linux__
    struct statfs status;
    if (fstatfs(self->fd, &status) == 0 && status.f_type == OVERLAY_MAGIC) Py_RETURN_TRUE;
#endif
    Py_RETURN_FALSE;
}

static PyObject *File_condemn(File *self, UNUSED PyObject *none) {
    bool is_remembered;
    unsigned long long owner = condemn(self->fd, &is_remembered);
    return Py_BuildValue("KO", owner, is_remembered ? Py_True : Py_False);
}

static PyObject *File_sweep(File *self, UNUSED PyObject *none) {
    sweep(self->fd);
    Py_RETURN_NONE;
}

static PyObject *File_key(File *self, UNUSED PyObject *none) {
    return Py_BuildValue("KK", (unsigned long long)self->device, (unsigned long long)self->inode);
}

static PyMethodDef File_methods[] = {
#ifdef __linux__
    METHOD("link", File_link, METH_NOARGS),
#endif
    METHOD("anchor", File_anchor, METH_NOARGS),
    METHOD("is_on_overlay", File_is_on_overlay, METH_NOARGS),
    METHOD("condemn", File_condemn, METH_NOARGS),
    METHOD("sweep", File_sweep, METH_NOARGS),
    METHOD("key", File_key, METH_NOARGS),
    METHOD("close", File_close, METH_NOARGS),
    METHOD("is_deleted", File_is_deleted, METH_NOARGS),
    METHOD("intact", File_intact, METH_NOARGS),
    {0},
};

static PyMemberDef File_members[] = {
    {"fd", T_INT, offsetof(File, fd), READONLY, NULL},
    {"closed", T_BOOL, offsetof(File, closed), READONLY, NULL},
    {"close_at_fork", T_BOOL, offsetof(File, close_at_fork), 0, NULL},
    {0},
};

PyTypeObject FileType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "namedmutex._backends.posix._core.File",
    .tp_basicsize = sizeof(File),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = File_new,
    .tp_dealloc = (destructor)File_dealloc,
    .tp_methods = File_methods,
    .tp_members = File_members,
};
