"""Writing a file so that the old one is replaced completely or not at all."""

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
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        anonymous = _anonymous_file(target.parent)
        with anonymous or open(temporary, "xb") as file:
            yield file
            _sync(file)
            if anonymous:
                _link_as(anonymous, temporary)
        with suppress(OSError):  # there may be no old file, and some file systems have no modes
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if not isinstance(error, OSError) or error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        message = f"Cannot write {os.fsdecode(path)!r}: its folder is read-only. Choose another folder."
        raise PermissionError(error.errno, message) from None
    _move(temporary, target)
    with suppress(OSError), _folder_descriptor(target.parent) as folder:  # Windows cannot open a folder
        os.fsync(folder)


def _move(temporary: Path, target: Path) -> None:
    """Rename the temporary file to the target.

    If the target is locked, the new data stays beside it, under a name that is not hidden.
    """
    try:
        os.replace(temporary, target)
    except PermissionError as error:
        with suppress(OSError):
            temporary = temporary.rename(
                target.with_name(f"{target.stem}-{secrets.token_hex(3)}{target.suffix}")
            )
        raise PermissionError(
            error.errno,
            f"Cannot replace {str(target)!r}, which is probably open in another program. The new data is in "
            f"{str(temporary)!r}. Close that program, and then rename this file or save again.",
        ) from None
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def _checked(path: str | os.PathLike) -> Path:
    """The file that `path` leads to through any links. Raises if it cannot be written.

    A rename needs only the folder's permissions, so the file's own are checked here.
    """
    target, name = Path(os.path.realpath(os.fsdecode(path))), os.fsdecode(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {name!r}: its folder does not exist. Create it first.")
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(f"Cannot write {name!r}: it names a folder. Give the name of a file.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {name!r}: it is read-only, or no plain file. Give another name.")
    return target


def _anonymous_file(folder: Path) -> BinaryIO | None:
    """On Linux, a file without a name, which vanishes even if the process is killed. Elsewhere None."""
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except (AttributeError, OSError):
        return None


def _link_as(file: BinaryIO, path: Path) -> None:
    """Give an anonymous file a name, or copy it there if it cannot be linked."""
    try:
        # Only with a folder's descriptor does `link` follow the entry in /proc.
        with _folder_descriptor(path.parent) as folder:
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
def _folder_descriptor(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
