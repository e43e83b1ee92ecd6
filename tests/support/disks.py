import contextlib
from unittest import mock

import pytest


@contextlib.contextmanager
def full_disk(room):
    """The system refuses to let any file grow past `room` bytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # or an import could leave half a .pyc file behind
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
