import errno
import fcntl
import json
import os
import subprocess
import sys

import pytest

from ofdmsim import InputError, locks
from ofdmsim.storage import claims
from ofdmsim.storage.claims import claiming


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(claims, "RENEW_SECONDS", 0.02)


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, 524, None])
def file_system(request, monkeypatch):
    """Those that refuse a lock, and one that grants it to each node for itself."""

    def flock(*_):
        if request.param:
            raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    return request.param


def leave_lease(folder, **holder):
    (folder / ".a.h5.lease").write_text(json.dumps(holder | {"locked": False}) + "\n")


def test_a_living_run_is_not_disturbed(tmp_path, file_system, monkeypatch):
    with claiming(tmp_path / "a.h5") as confirm:
        monkeypatch.setattr(claims.socket, "gethostname", lambda: "another node")
        with pytest.raises(InputError, match="another run is writing"), claiming(tmp_path / "a.h5"):
            pass
        confirm()
    assert not (tmp_path / ".a.h5.lease").exists()


def test_a_run_killed_on_this_node_is_replaced_at_once(tmp_path, file_system, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        pass
    leave_lease(tmp_path, host=claims.socket.gethostname(), pid=gone.pid)
    monkeypatch.delattr(claims._Lease, "_is_renewed")
    with claiming(tmp_path / "a.h5"):
        assert f'"pid": {os.getpid()}' in (tmp_path / ".a.h5.lease").read_text()


def test_a_silent_run_elsewhere_is_replaced_and_may_not_write_again(
    tmp_path, file_system, monkeypatch
):
    monkeypatch.setattr(claims, "SILENCE_SECONDS", 0.1)
    leave_lease(tmp_path, host="another node", pid=os.getpid())
    with claiming(tmp_path / "a.h5") as confirm:
        confirm()
        (tmp_path / ".a.h5.lease").unlink()
        leave_lease(tmp_path, host="a third node", pid=1)
        with pytest.raises(InputError, match="another run took it over"):
            confirm()
    assert "a third node" in (tmp_path / ".a.h5.lease").read_text()


def test_a_colleagues_lock_file_shuts_nobody_out_and_still_locks(tmp_path, monkeypatch):
    with claiming(tmp_path / "a.h5"):
        assert (tmp_path / ".a.h5.lock").stat().st_mode & 0o666 == 0o666
    opening = os.open

    def as_a_colleague(path, flags, *more):
        if str(path).endswith(".lock") and flags & os.O_RDWR:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opening(path, flags, *more)

    monkeypatch.setattr(os, "open", as_a_colleague)
    with claiming(tmp_path / "a.h5"), locks.system_lock(tmp_path / ".a.h5.lock") as held:
        assert held is False
