import gc
import os
from pathlib import Path

import pytest
from maps import simulate


def pytest_collection_finish():
    """The compilers make millions of objects, and each sweep for garbage would visit every library's too."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the real data sets are not in ../shared/data")
    return folder


@pytest.fixture
def areas():
    return simulate()
