"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from tractwise.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` once the block has succeeded."""
    with _explained(path), _beside(path) as (temporary, target):
        yield temporary
        _flush(temporary)
        with contextlib.suppress(OSError):  # there may be no old file, and some shares have no permissions
            shutil.copymode(target, temporary)
        temporary.replace(target)


def check_writable(path: Path) -> None:
    """Try all that `replacing` will need, and change nothing."""
    try:
        with _beside(path) as (temporary, target):
            if target.exists():
                target.open("r+b").close()  # it may be protected or, on Windows, open in a spreadsheet
            temporary.write_bytes(bytes(4096))
            _flush(temporary)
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
    temporary = target.with_name(f".{target.stem[:50]}.{secrets.token_hex(4)}{target.suffix}")
    try:
        yield temporary, target
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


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
