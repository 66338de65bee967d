/* Creating, opening and closing one name, as files.py, opening.py and file.c do it.
 *
 * Three processes each get a handle and close it, and any may die before any step. A process
 * creates in either way: Linux's (fill, then link) or the portable one (name, then fill).
 *
 * The mutex remembers, and one that has a handle may leave it released or not. A mutex that does
 * not remember behaves as one that is always released.
 *
 * Each of these must make this fail:
 * -DNO_RECHECK skips the check that a locked file still has the name.
 * -DREAD_EARLY has a closer read the word before it has the exclusive lock.
 */
#define N 3
#define FILES 8
#define NONE 0
#define SHARED 1
#define EXCLUSIVE 2

byte name = 1;   /* the file at the path, or NONE; a crash has left one */
byte file[N];    /* the file that each process has open */
byte flock[N];
bool blank[FILES];
byte unreleased; /* the file whose word is not free, or NONE */
bool gone[N], crashed;
byte dying = N;  /* it forgets its state before anyone moves, which keeps the search small */
bool handle[N];  /* what the checks know: who was given a handle and has not closed it */
byte closing[N]; /* the file that a closer had, and remembers */

#define BLOCKS(p, mode) (p != _pid && file[p] == file[_pid] && flock[p] && flock[p] + mode > 2)
#define CAN_LOCK(mode) (!BLOCKS(0, mode) && !BLOCKS(1, mode) && !BLOCKS(2, mode))
#define IN_USE(f) (name == f || file[0] == f || file[1] == f || file[2] == f || \
                   closing[0] == f || closing[1] == f || closing[2] == f)
#define LOCKED_OUT (flock[0] == EXCLUSIVE || flock[1] == EXCLUSIVE || flock[2] == EXCLUSIVE)
#define RELEASED (unreleased != file[_pid])
#define AGREE(p, q) (!handle[p] || !handle[q] || file[p] == file[q])

#ifdef NO_RECHECK
#define LINKED true
#else
#define LINKED (name == file[_pid])
#endif

inline try_lock(mode) {
    d_step { ok = CAN_LOCK(mode); if :: ok -> flock[_pid] = mode :: else fi }
}

inline new_file() {
    next = 1;
    do :: IN_USE(next) -> next++ :: else -> break od;
    file[_pid] = next; blank[next] = false; next = 0
}

inline forget_unused() {
    for (next : 1 .. FILES - 1) { blank[next] = blank[next] && IN_USE(next) };
    next = 0
}

inline close_file() {
    d_step {
        handle[_pid] = false;
        closing[_pid] = file[_pid]; file[_pid] = NONE; flock[_pid] = NONE
    };
    d_step { ok = name == closing[_pid]; file[_pid] = ok * name; closing[_pid] = NONE };
#ifdef READ_EARLY
    d_step { ok = ok && RELEASED };
    if :: ok -> try_lock(EXCLUSIVE) :: else fi;
    d_step { ok = ok && LINKED };
#else
    if :: ok -> try_lock(EXCLUSIVE) :: else fi;
    d_step { ok = ok && RELEASED && LINKED };
#endif
    d_step { if :: ok -> name = NONE :: else fi };
    d_step { file[_pid] = NONE; flock[_pid] = NONE; ok = false; forget_unused() }
}

inline lock_shared() {
    flock[_pid] = NONE; /* flock(2) does not convert a lock atomically */
    try_lock(SHARED);
    d_step { ok = ok && LINKED }
}

active [N] proctype process() provided (dying == N || dying == _pid) {
    bool ok;
    byte next;
    {
        skip;
    again:
        file[_pid] = name;
        if
        :: file[_pid] != NONE ->
            try_lock(EXCLUSIVE);
            if
            :: ok && !RELEASED -> lock_shared() /* remembered */
            :: ok && RELEASED -> /* stale */
                ok = LINKED;
                d_step { if :: ok -> name = NONE :: else fi; ok = false }
            :: else -> lock_shared(); d_step { ok = ok && !blank[file[_pid]] }
            fi
        :: file[_pid] == NONE -> /* O_TMPFILE */
            d_step { new_file(); flock[_pid] = SHARED };
            d_step { ok = name == NONE; if :: ok -> name = file[_pid] :: else fi }
        :: file[_pid] == NONE -> /* O_EXCL */
            d_step { ok = name == NONE; if :: ok -> new_file(); name = file[_pid]; blank[name] = true :: else fi };
            if :: ok -> try_lock(EXCLUSIVE) :: else fi;
            d_step { ok = ok && LINKED };
            if :: ok -> blank[file[_pid]] = false; lock_shared() :: else fi
        fi;
        if
        :: ok
        :: else ->
            if :: file[_pid] != NONE -> close_file() :: else fi;
        pause:
            !LOCKED_OUT; /* retries before this would change nothing */
            goto again
        fi;
        d_step {
            handle[_pid] = true;
            assert(AGREE(0, 1) && AGREE(0, 2) && AGREE(1, 2)) /* never two live objects */
        };
        atomic {
            assert(name == file[_pid]); /* a live object keeps its name */
            if :: unreleased = name :: unreleased = NONE fi
        };
        close_file()
    } unless { dying == _pid };
    atomic { ok = false; gone[_pid] = true; dying = N }
}

inline kill(p) {
    dying = p; crashed = true;
    handle[p] = false; file[p] = NONE; flock[p] = NONE; closing[p] = NONE
}

#define WAITS(p) (gone[p] || process[p]@pause && LOCKED_OUT)

active proctype world() provided (dying == N) {
    do
    :: d_step { unreleased != NONE && unreleased != name -> assert(name == unreleased) } /* lost */
    :: d_step { !gone[0] -> kill(0) }
    :: d_step { !gone[1] -> kill(1) }
    :: d_step { !gone[2] -> kill(2) }
    :: atomic {
        WAITS(0) && WAITS(1) && WAITS(2) ->
        assert(gone[0] && gone[1] && gone[2]); /* no permanent block */
        assert(name == unreleased || crashed)  /* else only a crash leaves a file */
    }
    od
}
