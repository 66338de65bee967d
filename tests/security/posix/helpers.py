import os

# None of these needs to be in the account database.
SERVICE, CRON, STRANGER = 61001, 61002, 61003
JOBS, INTERNS = 62001, 62002

PATH = "m._handle.backend_handle.lock.path"


def can_open(peer, path):
    """Whether the kernel lets the process read or write the file, without the library."""
    return peer(f"""
        opened = False
        for flags in (os.O_RDONLY, os.O_WRONLY):
            try: os.close(os.open({str(path)!r}, flags)); opened = True
            except PermissionError: pass
        opened
    """)


def kernel_admits(path, uid, gids):
    """The same for any user, asked by root. The first group is the primary one."""
    before = os.getegid(), os.getgroups()
    try:
        os.setgroups(gids)
        os.setegid(gids[0])
        os.seteuid(uid)
        os.close(os.open(path, os.O_RDWR))
    except PermissionError:
        return False
    finally:
        os.seteuid(0)
        os.setegid(before[0])
        os.setgroups(before[1])
    return True
