"""The answers to `--help` and `--version`."""

from __future__ import annotations

_COMMON = """\
      --location PLACE  a directory or a postgresql:// URL, if not the default
  -h, --help            show this help
"""
_JSON = "      --json            write JSON\n"
_ALL = "      --all             as root, include other users' private names\n"

HELP = {
    "": """\
Usage: namedmutex COMMAND [options]

Use and inspect mutexes that processes share by name.

Commands:
  run    run a command while holding a mutex, as flock(1) does
  list   list the locks, with their holders and waiters
  show   show one lock in full
  clean  remove what crashes left behind

Options:
  -h, --help     show this help, or after a command its own
  -V, --version  show the version

Examples:
  namedmutex run -n backup ./backup.sh   skip this run if the last still works
  namedmutex list                        see who holds what
  namedmutex run --help                  more options and examples
""",
    "run": f"""\
Usage: namedmutex run [options] NAME [--] COMMAND [ARGUMENT...]
       namedmutex run [options] NAME -c STRING

Wait for the mutex NAME, run the command, and release the mutex.

Options, which go before NAME:
  -n, --nonblock        fail at once if the mutex is held
  -w, --timeout SECS    fail if it is still held after SECS seconds (or --wait)
  -E, --conflict-exit-code CODE
                        exit with CODE on such a failure, in place of 1
  -s, --shared          overlap with other shared runs, but not with a plain one
      --limit N         let N runs in at once, each with its NAMEDMUTEX_SLOT
      --file            NAME is a path: also keep out flock(1) and filelock
      --abandon-on-error
                        treat a non-zero exit status as a death
  -o, --close           pass no descriptor of the mutex to the command
      --verbose         say how long the wait took, or who holds the mutex
      --allow TRUSTEE   let user:NAME, group:NAME or everyone use a mutex that
                        this call creates; can be repeated
{_COMMON}
After NAME:
  -c, --command STRING  run STRING in the shell

The command finds NAMEDMUTEX_ABANDONED=1 in its environment if the last owner
died while it held the mutex, and otherwise 0.

Examples:
  Skip this run if the last one still works:
    namedmutex run -n backup rsync -a /data/ /backup/
  Wait for up to a minute, and then run a pipeline:
    namedmutex run -w 60 reports -c 'make-report | gzip >report.gz'
  Give each of two devices one job at a time:
    namedmutex run --limit 2 gpus -c 'train --device $NAMEDMUTEX_SLOT'
  Read beside other readers, but never during a plain run of index:
    namedmutex run -s index ./search.sh
  Replace `flock -n /var/lock/sync.lock ./sync.sh`:
    namedmutex run -n --file /var/lock/sync.lock ./sync.sh
  Repair first if the last run was killed or failed:
    namedmutex run --abandon-on-error index -c \\
      '[ "$NAMEDMUTEX_ABANDONED" = 0 ] || rebuild-index && update-index'

Exit status: the command's own, or 128 + the signal that killed it; 1 if the
mutex is busy; 64 for a usage error; 66 if the mutex can't be opened; 69 if the
command can't be executed; 75 if the mutex was lost.
""",
    "list": f"""\
Usage: namedmutex list [options]

List the mutexes, semaphores and read-write locks that you may see, with a line
for each holder. This takes none of them.

Options:
{_ALL}{_JSON}{_COMMON}
Examples:
  namedmutex list
  namedmutex list --all
  namedmutex list --json --location postgresql://db.example.com/app
""",
    "show": f"""\
Usage: namedmutex show [options] NAME

Show a lock's state, holders, waiters and security descriptor. This does not
take it. The exit status is 1 if there is no such lock.

Options:
{_ALL}{_JSON}{_COMMON}
Examples:
  namedmutex show backup
  namedmutex show --json 'Global\\reports'
""",
    "clean": f"""\
Usage: namedmutex clean [options]

Remove what crashed processes left behind, and nothing that is in use.

Options:
      --forget          also remove remembered abandonments, so that the next
                        owners are not told of them
{_COMMON}
Examples:
  namedmutex clean
  namedmutex clean --forget --location /var/lib/myapp/locks
""",
}


def version() -> str:
    from importlib import metadata

    try:
        return f"namedmutex {metadata.version('namedmutex')}"
    except metadata.PackageNotFoundError:
        return "namedmutex (not installed, so its version is unknown)"
