"""Where compiled code goes when the home cannot be written. `make test-wheel` tries that on a real installation."""

import os
import tempfile
from pathlib import Path
from unittest import mock

import pytest

from tractwise.linalg.caches import ensure_caches

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows needs no fallback")


@pytest.fixture
def settings_after(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("numba.core.config.reload_config", lambda: None)

    def run(**given):
        with mock.patch.dict(os.environ, given, clear=True):
            ensure_caches()
            return dict(os.environ)

    return run


def test_a_writable_home_and_the_users_own_choices_stand(settings_after, tmp_path):
    own = {"HOME": os.devnull, "NUMBA_CACHE_DIR": "mine", "PYTENSOR_FLAGS": "base_compiledir=mine"}
    for given in ({"HOME": str(tmp_path)}, own):
        assert settings_after(**given) == given
    assert not list(tmp_path.iterdir())


def test_with_no_home_every_run_shares_one_private_folder(settings_after, tmp_path):
    found, folder = (
        settings_after(HOME=os.devnull, PYTENSOR_FLAGS="floatX=float64"),
        tmp_path / f"tractwise-{os.getuid()}",
    )
    assert found["NUMBA_CACHE_DIR"] == str(folder / "numba")
    assert found["PYTENSOR_FLAGS"] == f"floatX=float64,base_compiledir={folder / 'pytensor'}"
    assert folder.stat().st_mode & 0o777 == 0o700


def test_a_folder_that_others_can_write_to_is_not_trusted(settings_after, tmp_path):
    (shared := tmp_path / f"tractwise-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    chosen = Path(settings_after(HOME=os.devnull)["NUMBA_CACHE_DIR"]).parent
    assert (chosen != shared, chosen.stat().st_mode & 0o777) == (True, 0o700)
