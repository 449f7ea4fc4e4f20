"""One command at a time in a run folder. The system drops a lock when its process ends, so none is ever left behind."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """Raises BlockingIOError if another holds the lock, and FileNotFoundError if the folder went while it waited.

    A file system that has no locks gives no protection.
    """
    if sys.platform == "win32":
        import msvcrt

        with (folder.parent / f".{folder.name}.lock").open("w") as file:  # a folder cannot be locked there
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
            except PermissionError:
                raise BlockingIOError from None
            yield
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise
            except OSError:
                pass
            if not os.path.samestat(os.fstat(handle), folder.stat()):  # another has taken its name
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), folder)
            yield
        finally:
            os.close(handle)
