"""Users' files: atomic replacement, and bytes as text. Nothing here communicates."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

# The first that fits is taken. A column or a group is found by its name, so a wrong code page changes no number.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1"]


def move_into_place(scratch: Path, path: Path, like: Path | None = None) -> None:
    """Let a finished file take the place and the permissions of `path`. A new file gets those of `like`."""
    target = path.resolve()
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is write-protected", str(path))
    with open(scratch, "rb+") as file:
        os.fsync(file.fileno())
    model = target if target.exists() else like
    if model is not None and model.exists():
        status = model.stat()
        with contextlib.suppress(PermissionError):  # only root may give a file away
            os.chown(scratch, -1, status.st_gid)
            os.chown(scratch, status.st_uid, -1)
        shutil.copystat(model, scratch)  # with any access control list
        os.utime(scratch)
    scratch.replace(target)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike, like: Path | None = None) -> Iterator[Path]:
    """Give a private scratch path, which `move_into_place` puts at `path` once the block has written it whole."""
    given = Path(path)
    if given.exists() and not given.is_file():  # a device or a pipe is written to, and never replaced
        yield given
        return
    target = given.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
        scratch = Path(folder, target.name)
        yield scratch
        move_into_place(scratch, given, like)


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return the text in some bytes, whose `encoding` is detected by default."""
    if encoding:
        return content.decode(encoding)
    import charset_normalizer  # here, so that priors load with torch alone

    matches = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    return str(min(matches, key=lambda match: _ENCODINGS.index(match.encoding)))
