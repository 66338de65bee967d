"""The advisory locks, which are part of the stored format.

A lock's key is a kind and the `id` of a mutex's row, so no two names share one.

| Kind     | Shared                                 | Exclusive                                   |
|----------|----------------------------------------|---------------------------------------------|
| WAITING  | a process that waits                   | for an instant, to see whether anyone waits |
| HANDLE   | a process that has a handle            | whoever deletes a row that nobody uses      |
| OWNER    | for an instant, to see if it is free   | the owner                                   |
| TURN     | a try, which so fails if anyone waits  | the first waiter                            |
| TURN + n |                                        | the waiter at place n of the queue          |

No row has the id 0, and (SETUP, 0) guards the creation of the table. Negative ids are unused.

The first release knows only HANDLE, OWNER and TURN. Its waiters block on TURN, and its owners send
no notification. Only OWNER excludes: the queue decides no more than the order.
"""

WAITING, HANDLE, OWNER, TURN = range(0x6E6D7800, 0x6E6D7804)
SETUP = WAITING
PLACES = 64  # in a queue. Further waiters all have this number, and no lock for it.

CHANNEL = "namedmutex"  # a notification's payload is the id of a mutex that may be free

# A condition on pg_locks.
IS_OURS = f"""
    locktype = 'advisory' AND objsubid = 2 AND classid BETWEEN {WAITING} AND {TURN + PLACES - 1}
"""
