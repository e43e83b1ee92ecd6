"""Writing a file so that a failure leaves the old one whole, and nothing else behind."""

import contextlib
import glob
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from tractwise.errors import InputError

_PARTIAL = ".tractwise-partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` once the block has succeeded."""
    with _explained(path), _beside(path) as (temporary, target):
        with _unnamed_until_whole(temporary) as place:
            yield place
        with contextlib.suppress(OSError):  # there may be no old file, and some shares have no permissions
            shutil.copymode(target, temporary)
        temporary.replace(target)


def check_writable(path: Path) -> None:
    """Try all that `replacing` will need, and change nothing."""
    try:
        with _beside(path) as (temporary, target):
            if target.exists():
                target.open("r+b").close()  # it may be protected or, on Windows, open in a spreadsheet
            with _unnamed_until_whole(temporary) as place:
                place.write_bytes(bytes(4096))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Mend that, or choose another folder.") from None


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """A temporary name, and the file that `path` leads to: we write through a link, not over it."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {(target if path.is_symlink() else path).parent}.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is {'a folder' if target.is_dir() else 'not an ordinary file'}.")
    start = f".{target.name[:50]}."
    for abandoned in target.parent.glob(f"{glob.escape(start)}*{_PARTIAL}"):
        with contextlib.suppress(OSError):
            with _claimed(abandoned, "r+b"):
                pass
            abandoned.unlink()
    with _removed_at_the_end(temporary := target.with_name(f"{start}{secrets.token_hex(4)}{_PARTIAL}")):
        yield temporary, target


@contextlib.contextmanager
def _unnamed_until_whole(temporary: Path) -> Iterator[Path]:
    """Where to write what becomes `temporary`. Linux can keep a file out of its folder, so that no kill leaves it."""
    try:
        descriptor = os.open(temporary.parent, os.O_TMPFILE | os.O_RDWR, 0o666) if _has_unnamed_files() else None
    except OSError:  # not on this file system
        descriptor = None
    if descriptor is None:
        with _claimed(temporary, "xb"):
            yield temporary
            _flush(temporary)
        return
    try:
        yield (place := Path(f"/proc/self/fd/{descriptor}"))
        os.fsync(descriptor)
        try:
            os.link(place, temporary, src_dir_fd=descriptor)  # with any descriptor, Python follows the link in /proc
        except OSError:
            shutil.copyfile(place, temporary)
            _flush(temporary)
    finally:
        os.close(descriptor)


def _has_unnamed_files() -> bool:
    return hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir()


@contextlib.contextmanager
def _claimed(path: Path, mode: str) -> Iterator[None]:
    """Show that a living process needs this file, or fail if another does. Windows deletes no file that is open."""
    with path.open(mode) as file:
        if sys.platform != "win32":
            import fcntl

            with (
                contextlib.suppress(OSError) if mode == "xb" else contextlib.nullcontext()
            ):  # a share may have no locks
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


@contextlib.contextmanager
def _removed_at_the_end(temporary: Path) -> Iterator[None]:
    """Also at SIGTERM, which then ends the process as it would have."""

    def remove() -> None:
        with contextlib.suppress(OSError):
            temporary.unlink()

    def on_signal(*_: object) -> None:
        remove()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)

    is_free = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if is_free:
        signal.signal(signal.SIGTERM, on_signal)
    try:
        yield
    finally:
        remove()
        if is_free:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _flush(path: Path) -> None:
    with path.open("r+b") as written:
        os.fsync(written.fileno())


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    """The system's error names no file, or the temporary one."""
    try:
        yield
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is unchanged."
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from None
