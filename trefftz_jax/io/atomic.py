"""Replacing a file whole, or not at all."""

import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file to write to. It takes the place of `path` only once all of it is on the disk."""
    target = _checked(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        nameless = _nameless(target.parent)
        with nameless or open(draft, "xb") as file:
            yield file
            _sync(file)
            if nameless:
                _name(nameless, draft)
        with suppress(OSError):  # there may be no old file, and some file systems have no modes
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if not isinstance(error, OSError) or error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        message = f"Cannot write {os.fsdecode(path)!r}: its folder is read-only. Choose another folder."
        raise PermissionError(error.errno, message) from None
    _move(draft, target)
    with suppress(OSError), _opened(target.parent) as folder:  # Windows cannot open a folder
        os.fsync(folder)


def _move(draft: Path, target: Path) -> None:
    """If the target cannot be replaced, the draft stays beside it, under a name that the user can see."""
    try:
        os.replace(draft, target)
    except PermissionError as error:
        with suppress(OSError):
            draft = draft.rename(target.with_name(f"{target.stem}-{secrets.token_hex(3)}{target.suffix}"))
        raise PermissionError(
            error.errno,
            f"Cannot replace {str(target)!r}, which is probably open in another program. The new data is in "
            f"{str(draft)!r}. Close that program, and then rename this file or save again.",
        ) from None
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _checked(path: str | os.PathLike) -> Path:
    """The file behind any links. A rename asks only the folder, so the file's own rights are asked here."""
    target, name = Path(os.path.realpath(os.fsdecode(path))), os.fsdecode(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {name!r}: its folder does not exist. Create it first.")
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(f"Cannot write {name!r}: it names a folder. Give the name of a file.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {name!r}: it is read-only, or no plain file. Give another name.")
    return target


def _nameless(folder: Path) -> BinaryIO | None:
    """On Linux, a file that vanishes even if the process is killed."""
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except (AttributeError, OSError):
        return None


def _name(file: BinaryIO, path: Path) -> None:
    try:
        # Only with a folder's descriptor does `link` follow the entry in /proc.
        with _opened(path.parent) as folder:
            os.link(f"/proc/self/fd/{file.fileno()}", path.name, dst_dir_fd=folder)
    except OSError:
        file.seek(0)
        with open(path, "xb") as copy:
            shutil.copyfileobj(file, copy)
            _sync(copy)


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
