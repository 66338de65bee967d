/* The read-write protocol of _locks/rwlock/entry.py, on mutexes that ownership.pml has checked.
 *
 * Three processes read and write for ever. At every step one may die and start again, and at every
 * wait it may give up. The asserts say that a writer is alone, and that a reader or writer is told
 * exactly if the last writer died inside. Nobody is stuck if no end state is invalid.
 *
 * A death or a timeout would end any hang, so their number is chosen at the start, from 0 on.
 * Each -D flag below breaks the protocol on purpose. Left out: time, and so starvation; and the
 * readers of one process, which share its seat.
 */
#define PROCESSES 3
#ifndef MISHAPS
#define MISHAPS 1 /* -DMISHAPS=2 has millions of states */
#endif
#ifndef SEATS
#define SEATS 3 /* -DSEATS=7 is a level deeper, and takes minutes */
#endif
#define FREE 0
#define ME (_pid)
#define MINE (_pid - 1)

byte writer, door, data, seat[SEATS + 1]; /* their owners */
bool abandoned;                           /* of data */
byte handles[PROCESSES];                  /* a bit for each seat that a process has open */
byte mishaps;                             /* deaths and timeouts that are still to come */

/* Only for the asserts. */
bool reads[PROCESSES], writes[PROCESSES], torn;

#define EXISTS(n) ((handles[0] | handles[1] | handles[2]) & (1 << (n)))
#define READERS (reads[0] + reads[1] + reads[2])
#define WRITERS (writes[0] + writes[1] + writes[2])
#define RELEASE(mutex) mutex = (mutex == ME -> FREE : mutex)

inline forget() { n = 0; todo = 0; told = false; is_reader = false }

inline die() {
    mishaps--;
    torn = torn || (data == ME && writer == ME);
    abandoned = abandoned || data == ME;
    RELEASE(data); RELEASE(door); RELEASE(writer);
#ifndef DEAD_READER_STAYS
    RELEASE(seat[n]);
#endif
    handles[MINE] = 0; reads[MINE] = false; writes[MINE] = false;
    forget()
}

inline give_up() { mishaps--; RELEASE(door); RELEASE(writer); forget() }

#define OR_DIE :: atomic { mishaps -> die(); goto idle }
#define STEP(action) if :: atomic { action } OR_DIE fi
#define WAIT(mutex) \
    if :: atomic { mutex == FREE -> mutex = ME } OR_DIE \
       :: atomic { mishaps && mutex != FREE -> give_up(); goto idle } fi

proctype user() {
    byte n, todo;
    bool told, is_reader;
idle:
    if
    :: atomic { is_reader = true; goto read }
    :: goto write
    :: atomic { handles[MINE] = 0; goto idle }
    :: goto done
    fi;

read:
    WAIT(door);
#if defined(LOOK_BY_TAKING)
    WAIT(data);
    STEP(told = abandoned; data = FREE);
#elif !defined(NO_LOOK)
    STEP(told = abandoned || data != FREE);
#endif
    if
    :: told -> STEP(door = FREE; told = false); goto write /* on_abandoned */
    :: skip
    fi;
sit:
#ifdef SIT_OUTSIDE_THE_DOOR
    STEP(door = FREE);
#endif
    STEP(n = 1; handles[MINE] = 2);
    do
    :: atomic { seat[n] == FREE -> seat[n] = ME; break }
    :: atomic {
        seat[n] != FREE ->
        if :: n = 2 * n :: n = 2 * n + 1 fi;
        /* The real tree has no end. Here one goes back to the top. */
        n = (n > SEATS -> 1 : n);
#ifdef PATH_NOT_KEPT
        handles[MINE] = 0;
#endif
        handles[MINE] = handles[MINE] | 1 << n
    }
    OR_DIE
    od;
    STEP(RELEASE(door));
    STEP(RELEASE(writer));
    STEP(reads[MINE] = true; assert(WRITERS == 0); assert(told || !torn); assert(torn || !told));
    STEP(reads[MINE] = false; seat[n] = FREE; forget());
    goto idle;

write:
    WAIT(writer);
    WAIT(door);
    if
    :: atomic { is_reader && !abandoned -> goto sit } /* another has repaired */
    :: atomic { !is_reader || abandoned -> todo = 2 }
    OR_DIE
    fi;
    do
    :: atomic {
        todo ->
        n = 1;
        do :: todo & (1 << n) -> break :: else -> n++ od;
        todo = todo & ~(1 << n)
    };
        if
        :: EXISTS(n) ->
            WAIT(seat[n]);
            STEP(seat[n] = FREE; todo = (2 * n > SEATS -> todo : todo | 3 << 2 * n))
        :: else
        fi
    :: atomic { !todo -> n = 0; break }
    od;
    WAIT(data);
    STEP(
        writes[MINE] = true; assert(WRITERS == 1 && READERS == 0);
        assert(abandoned || !torn); assert(torn || !abandoned)
    );
#ifdef DOOR_BEFORE_DATA
    STEP(writes[MINE] = false; door = (is_reader -> door : FREE));
#endif
    STEP(writes[MINE] = false; torn = false; abandoned = false; data = FREE);
    if :: is_reader -> goto sit :: else fi;
    STEP(RELEASE(door));
    STEP(writer = FREE);
    goto idle;
done:
    skip
}

init {
    atomic {
        if :: mishaps = 0 :: mishaps = 1 :: mishaps = MISHAPS fi;
        run user(); run user(); run user()
    }
}
