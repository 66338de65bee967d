/* The C core: atomics, a few system calls, and the uncontended enter and exit.
 *
 * Nothing here gives up the GIL, except to park and to call Python. So each other function is one
 * indivisible step to other threads, signal handlers and os.fork(). The Python code relies on that.
 */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <structmember.h>

/* layout.py describes the page and the states of the word. */
#define PAGE_BYTES 4096
#define SLOT_COUNT 64
#define PRESENCE_MS 55 /* how long a waiter may be overdue */
#define LONGEST_NAP_MS 500
#define BARGING_NS 1000000 /* until the oldest waiter is this old, others may overtake it */
#define FUTEX_NS 4000000   /* how long a wait parks; then a pidfd is worth its cost */
#define ON_DISK 1          /* the lowest bit of a doorbell's number */
#define WAITERS UINT64_C(1)
#define ABANDONED UINT64_C(2)
#define LEASED (UINT64_C(1) << 63)
#define BY_DESCRIPTOR (UINT64_C(1) << 62)
#define FLAGS (WAITERS | ABANDONED)

typedef struct {
    _Atomic uint64_t since, token, bell;
    _Atomic uint32_t seen, futex;
} Slot;

typedef struct {
    char header[48];
    _Atomic uint64_t remembers, handleless;
    _Atomic uint64_t word, note_token, note_thread, note_since;
    char serial_and_descriptor[24];
    _Atomic uint64_t condemned;
    char not_used_in_c[2048 - 128];
    Slot slots[SLOT_COUNT];
} Shared;

_Static_assert(sizeof(Shared) == PAGE_BYTES, "the layout is fixed");
_Static_assert(ATOMIC_LLONG_LOCK_FREE == 2, "processes can share only lock-free atomics");

typedef struct {
    PyObject_HEAD
    Shared *shared;
    PyObject *owner;
    PyObject *file, *lease_file;
    uint64_t token;
    uint64_t check_at; /* when the files are next looked at */
    uint64_t forks; /* fork_count when it was mapped */
    bool inherited; /* whether a forked child gets the mapping too */
} Page;

typedef struct {
    PyObject_HEAD
    int fd; /* -1 once closed, or known to be lost */
    bool closed, close_at_fork;
    void *anchor; /* a mapping that keeps the descriptor's flock, or NULL */
    dev_t device;
    ino_t inode;
    char *path;
} File;

extern uint64_t fork_count;
extern PyObject *s_result;
extern PyTypeObject PageType, FileType, CallerType, LocalStateType, HandleType, LockContextType, ReadyType,
    LazyAcquireType, ShortcutType;

/* A page that was mapped before a fork belongs to the parent, and so does its owner. */
static inline bool page_mapped(Page *page) { return page->shared && page->forks == fork_count; }
static inline PyObject *page_owner(Page *page) { return page_mapped(page) ? page->owner : NULL; }

bool page_acquire(Page *page, uint64_t expected, uint64_t flags, PyObject *owner, uint64_t thread);
bool page_acquire_woken(Page *page, PyObject *owner, uint64_t thread);
bool page_release(Page *page, uint64_t flags);
bool page_require_mapped(Page *page);
void *page_field(Page *page, Py_ssize_t offset, Py_ssize_t size, Py_ssize_t alignment);
PyObject *page_fulfil(Page *page, uint64_t old_word, PyObject *acquisition, PyObject *result);
uint64_t monotonic_ns(void);

typedef struct {
    int index;
    uint64_t since, token;
} Place;

bool page_wait_briefly(Page *page, Place *place);
int page_leave(Page *page, Place *place);
int page_hand_over(Page *page);
typedef PyObject *PageMethod(Page *self, PyObject *args);
PageMethod Page_vacancy, Page_oldest, Page_occupy, Page_report, Page_park, Page_hand_over,
    Page_pass_on;

File *file_new(int fd, const char *path);
bool file_is_intact(File *file);
bool file_is_sound(File *file);
void close_all_files(void);
void close_files_after_fork(void);

void bell_ring(uint64_t number, uint64_t key);
void bell_remove(uint64_t number);

int context_setup(void);

extern PyMethodDef caller_functions[], shortcut_functions[], bell_functions[];

#define UNUSED __attribute__((unused))
#define METHOD(name, function, flags) {name, (PyCFunction)(void (*)(void))function, flags, NULL}
