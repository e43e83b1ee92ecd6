"""Somewhere to keep compiled code when the user's home cannot be written.

Numba keeps it beside the source or else in the home, and PyTensor in the home. With nowhere to write, both fail
on import. This module imports neither, since it must run before them.
"""

import contextlib
import os
import stat
import sys
import tempfile
from pathlib import Path


def ensure_caches() -> None:
    """Point each library that has nowhere to write at a private temporary folder. The user's own settings stand."""
    if os.name != "posix":  # a Windows profile always has a writable local part
        return
    home = Path(os.environ.get("HOME") or "~")
    with contextlib.suppress(RuntimeError):  # a user with no home at all
        home = home.expanduser()
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    user_cache = "Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME") or ".cache"
    if not os.environ.get("NUMBA_CACHE_DIR") and not _writable(home / user_cache / "numba"):
        os.environ["NUMBA_CACHE_DIR"] = str(_private_folder() / "numba")
        if "numba" in sys.modules:
            sys.modules["numba"].core.config.reload_config()
    if "compiledir=" not in flags and not _writable(home / ".pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_private_folder() / 'pytensor'}".lstrip(",")


def _writable(folder: Path) -> bool:
    """Whether the folder can be written, or made."""
    nearest = next((path for path in (folder, *folder.parents) if os.access(path, os.F_OK)), None)
    return bool(folder.is_absolute() and nearest and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK))


def _private_folder() -> Path:
    """The same on every run, unless someone else could write to it: what is cached there is run as code."""
    folder = Path(tempfile.gettempdir()) / f"tractwise-{os.getuid()}"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            return folder
    return Path(tempfile.mkdtemp(prefix="tractwise-"))
