"""The read-write lock, which is built from mutexes.

- `lock` has `NamedRWLock` and its blocks, and `by_hand` and `listing` serve the command line.
- `entry` is the protocol: how a reader or a writer gets in.
- `readers` knows who reads in this process.
- `mutexes` names and opens the parts.
"""
