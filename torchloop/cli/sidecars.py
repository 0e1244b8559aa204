"""The files that a run keeps beside its --output, the lock on them, and replacing a file in one step."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from filelock import FileLock, Timeout

from torchloop.errors import TorchloopError

PARTIAL_MAGIC = b"torchloop-partial\n"


class Sidecars:
    def __init__(self, output: str) -> None:
        self.output = output
        self.progress = output + ".progress"  # what an unfinished run has done
        self.partial = output + ".partial"  # an unfinished run's arrays, if the output is an .npz
        self.finished = _hidden(output, "done")  # the progress file of a finished run
        # Every symbolic link to the output leads to the same lock.
        self.lock = _hidden(os.path.realpath(output), "lock")

    def draft(self, path: str) -> str:
        """Where a new version of `path` is written, before it takes that name."""
        return _hidden(os.path.realpath(path), "draft")

    def all(self) -> list[str]:
        drafts = map(self.draft, (self.output, self.finished))
        return [self.progress, self.partial, self.finished, self.lock, *drafts, self.output]


def _hidden(path: str, suffix: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name}.{suffix}")


@contextmanager
def locked(files: Sidecars) -> Iterator[None]:
    """Keep other runs away from the output. The operating system frees the lock when its process dies."""
    if not os.path.isdir(folder := os.path.dirname(files.lock)):  # filelock would create it
        raise TorchloopError(f"--output {files.output} is in {folder}, which is no folder; create it first")
    lock = FileLock(files.lock)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise TorchloopError(
            f"another run is writing {files.output}; wait for it to end, or choose another --output"
        ) from None
    except NotImplementedError:
        pass  # Some cluster file systems have no locks, and a run must still be possible there.
    try:
        yield
    finally:
        lock.release()


@contextmanager
def replacing(path: str, files: Sidecars) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` only once it is whole and on the disk."""
    draft = files.draft(path)
    with suppress(FileNotFoundError):
        os.remove(draft)
    try:
        with open(draft, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, draft)
        os.replace(draft, os.path.realpath(path))
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)
