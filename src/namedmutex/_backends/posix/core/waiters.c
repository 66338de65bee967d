/* The waiter table: finding a place in it, parking, and the hand-over after a release. */
#include "core.h"

#ifdef __linux__
#include <linux/futex.h>
#include <sys/syscall.h>
#endif

static Slot *slot_at(Page *self, Py_ssize_t offset) {
    return page_field(self, offset, sizeof(Slot), sizeof(Slot));
}

static int32_t silence_of(Slot *slot, uint64_t now) {
    return (int32_t)((uint32_t)(now / 1000000) - atomic_load(&slot->seen));
}

static bool is_present(int32_t silence) {
    return silence <= PRESENCE_MS && silence >= -LONGEST_NAP_MS - PRESENCE_MS;
}

PyObject *Page_vacancy(Page *self, PyObject *arg) {
    unsigned long long youngest = PyLong_AsUnsignedLongLong(arg), now = monotonic_ns();
    if (PyErr_Occurred() || !page_require_mapped(self)) return NULL;
    Slot *slots = self->shared->slots, *found = NULL;
    for (Slot *slot = slots; slot < slots + SLOT_COUNT; slot++) /* from page_wait_briefly() */
        if (atomic_load(&slot->since) == youngest && atomic_load(&slot->token) == self->token)
            return Py_BuildValue("nK", (char *)slot - (char *)self->shared, youngest);
    for (Slot *slot = slots; slot < slots + SLOT_COUNT; slot++) {
        uint64_t since = atomic_load(&slot->since);
        /* On an overloaded machine all are a little late, and must not push each other out. */
        bool vacant = !since || llabs(silence_of(slot, now)) > 2 * LONGEST_NAP_MS;
        if (vacant || since > youngest) found = slot, youngest = since;
        if (vacant) break;
    }
    return Py_BuildValue("nK", found ? (char *)found - (char *)self->shared : 0, youngest);
}

/* The offset of the present waiter that came first, or 0. */
static Py_ssize_t find_oldest(Shared *shared, uint64_t *age, bool *any_dozes) {
    uint64_t now = monotonic_ns(), first = UINT64_MAX;
    Py_ssize_t found = 0;
    for (Slot *slot = shared->slots; slot < shared->slots + SLOT_COUNT; slot++) {
        uint64_t since = atomic_load(&slot->since);
        if (!since) continue;
        int32_t silence = silence_of(slot, now);
        if (!is_present(silence)) continue;
        *any_dozes |= silence < 0;
        if (since >= first) continue;
        first = since;
        found = (char *)slot - (char *)shared;
    }
    *age = found && now > first ? now - first : 0;
    return found;
}

/* End the slot's doze and its sleep. This can run Python code, which can unmap the page. */
static int wake(Page *page, Slot *slot) {
    uint32_t now = (uint32_t)(monotonic_ns() / 1000000);
    if ((int32_t)(now - atomic_load(&slot->seen)) < 0) atomic_store(&slot->seen, now);
    atomic_fetch_add(&slot->futex, 1);
    unsigned long long bell = atomic_load(&slot->bell), key = atomic_load(&slot->since);
    if (!bell) {
#ifdef __linux__
        syscall(SYS_futex, &slot->futex, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
#endif
    } else if (atomic_load(&slot->token) != page->token) {
        bell_ring(bell, key);
    } else {
        PyObject *done = PyObject_CallMethod((PyObject *)page, "wake_here", "KK", bell, key);
        if (!done) return -1;
        Py_DECREF(done);
    }
    return 0;
}

int page_hand_over(Page *page) {
    if (!page_mapped(page)) return 0; /* another thread closed the last handle */
    Shared *shared = page->shared;
    uint64_t age, plain = WAITERS, abandoned = WAITERS | ABANDONED;
    bool any_dozes = false;
    Py_ssize_t oldest = find_oldest(shared, &age, &any_dozes);
    if (age < BARGING_NS) {
        if (!atomic_compare_exchange_strong(&shared->word, &plain, 0))
            atomic_compare_exchange_strong(&shared->word, &abandoned, ABANDONED);
        /* One may have come since, and have relied on the bit. */
        if (!oldest) oldest = find_oldest(shared, &age, &any_dozes);
    }
    if (oldest && wake(page, slot_at(page, oldest)) < 0) return -1;
    /* Those who doze must be awake to notice if the oldest does not come. */
    for (int i = 0; any_dozes && i < SLOT_COUNT && page_mapped(page); i++) {
        Slot *slot = &page->shared->slots[i];
        int32_t silence = silence_of(slot, monotonic_ns());
        if (atomic_load(&slot->since) && is_present(silence) && silence < 0 && wake(page, slot) < 0)
            return -1;
    }
    return 0;
}

PyObject *Page_hand_over(Page *self, UNUSED PyObject *none) {
    return page_hand_over(self) < 0 ? NULL : Py_NewRef(Py_None);
}

PyObject *Page_oldest(Page *self, UNUSED PyObject *none) {
    uint64_t age;
    bool any_dozes = false;
    if (!page_require_mapped(self)) return NULL;
    Py_ssize_t offset = find_oldest(self->shared, &age, &any_dozes);
    return Py_BuildValue("nK", offset, (unsigned long long)age);
}

/* For a waiter that leaves: it may have used up a wake-up that another one needs. */
static int pass_on(Page *page) {
    uint64_t word = atomic_load(&page->shared->word);
    if (word & ~FLAGS && !(word & WAITERS) &&
        atomic_compare_exchange_strong(&page->shared->word, &word, word | WAITERS))
        return 0;
    return word & ~FLAGS && word & WAITERS ? 0 : page_hand_over(page);
}

PyObject *Page_pass_on(Page *self, UNUSED PyObject *none) {
    return !page_require_mapped(self) || pass_on(self) < 0 ? NULL : Py_NewRef(Py_None);
}

static void report(Page *page, Slot *slot, uint64_t bell, uint64_t doze_ms) {
    atomic_store(&slot->token, page->token);
    atomic_store(&slot->bell, bell);
    atomic_store(&slot->seen, (uint32_t)(monotonic_ns() / 1000000 + doze_ms));
}

/* The stamp comes first. Without it the slot would look long silent, and be taken again. */
static bool occupy(Page *page, Slot *slot, uint64_t old, uint64_t since, uint64_t bell) {
    if (atomic_load(&slot->since) != old) return false;
    atomic_store(&slot->seen, (uint32_t)(monotonic_ns() / 1000000));
    if (!atomic_compare_exchange_strong(&slot->since, &old, since)) return false;
    atomic_store(&slot->bell, 0); /* the last waiter's must never stand beside our token */
    report(page, slot, bell, 0);
    return true;
}

PyObject *Page_occupy(Page *self, PyObject *args) {
    Py_ssize_t offset;
    unsigned long long old, since, bell;
    if (!PyArg_ParseTuple(args, "nKKK", &offset, &old, &since, &bell)) return NULL;
    Slot *slot = slot_at(self, offset);
    return slot ? PyBool_FromLong(occupy(self, slot, old, since, bell)) : NULL;
}

PyObject *Page_report(Page *self, PyObject *args) {
    Py_ssize_t offset;
    unsigned long long since, bell, doze_ms = 0;
    if (!PyArg_ParseTuple(args, "nKK|K", &offset, &since, &bell, &doze_ms)) return NULL;
    Slot *slot = slot_at(self, offset);
    if (!slot) return NULL;
    if (atomic_load(&slot->since) != since) Py_RETURN_NONE;
    report(self, slot, bell, doze_ms);
    return PyLong_FromUnsignedLong(atomic_load(&slot->futex));
}

#ifdef __linux__
/* Returns whether it was woken. Only the kernel touches the page meanwhile, so another thread
 * may unmap it. */
static bool park(Slot *slot, uint32_t count, long nanoseconds) {
    long timeout[2] = {0, nanoseconds}; /* what SYS_futex takes, also where time_t is wider */
    bool woken;
    Py_BEGIN_ALLOW_THREADS
    woken = !syscall(SYS_futex, &slot->futex, FUTEX_WAIT, count, timeout, NULL, 0) || errno == EAGAIN;
    Py_END_ALLOW_THREADS
    return woken;
}

/* Behind another process, take an empty slot and park once. If `place->since` is set after this,
 * call page_leave(). Returns whether the mutex may be free for us now. */
bool page_wait_briefly(Page *page, Place *place) {
    if (!page_mapped(page) || !(page->token & LEASED) || page->owner) return false;
    Shared *shared = page->shared;
    uint64_t word = atomic_load(&shared->word), now = monotonic_ns();
    if (!(word & ~FLAGS)) return false;
    for (int i = 0; i < SLOT_COUNT; i++) {
        Slot *slot = &shared->slots[i];
        if (!occupy(page, slot, 0, now, 0)) continue;
        *place = (Place){.index = i, .since = now, .token = page->token};
        uint32_t count = atomic_load(&slot->futex);
        return atomic_compare_exchange_strong(&shared->word, &word, word | WAITERS) &&
               park(slot, count, FUTEX_NS);
    }
    return false;
}

/* Does nothing if Python has taken the place over. */
int page_leave(Page *page, Place *place) {
    if (!page_mapped(page) || page->token != place->token) return 0;
    Slot *slot = &page->shared->slots[place->index];
    return atomic_compare_exchange_strong(&slot->since, &place->since, 0) ? pass_on(page) : 0;
}

PyObject *Page_park(Page *self, PyObject *args) {
    Py_ssize_t offset;
    unsigned int count;
    double seconds;
    unsigned long long since, thread;
    PyObject *owner, *acquisition, *result;
    if (!PyArg_ParseTuple(args, "nKIdOKOO", &offset, &since, &count, &seconds, &owner, &thread,
                          &acquisition, &result))
        return NULL;
    Slot *slot = slot_at(self, offset);
    if (!slot) return NULL;
    long nanoseconds = seconds > 0 ? (seconds < 0.9 ? (long)(seconds * 1e9) : 900000000) : 0;
    if (!park(slot, count, nanoseconds) || !page_acquire_woken(self, owner, thread)) Py_RETURN_FALSE;
    uint64_t ours = since;
    atomic_compare_exchange_strong(&slot_at(self, offset)->since, &ours, 0);
    return page_fulfil(self, 0, acquisition, result);
}
#endif
