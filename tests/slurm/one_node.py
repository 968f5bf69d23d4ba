"""A one-node Slurm on 127.0.0.1, with its own munge, ports and folders."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from tests.campaign.comparing import wait_for

CONFIGURATION = """
ClusterName=verify
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes={host} Default=YES State=UP
"""


def slurm(*line):
    return subprocess.check_output(list(map(str, line)), text=True).strip()


def listening(configuration):
    """The addresses on which any process of this Slurm listens, its jobs included."""
    addresses = set()
    for connection in psutil.net_connections("tcp"):
        try:
            if connection.status == "LISTEN" and _is_of(connection.pid, configuration):
                addresses.add(connection.laddr.ip)
        except psutil.Error:
            continue
    return addresses


def _is_of(pid, configuration):
    if not pid or pid == os.getpid():
        return False
    ours = os.getpid() in (parent.pid for parent in psutil.Process(pid).parents())
    return ours or configuration in " ".join(psutil.Process(pid).environ().values())


@contextmanager
def running_slurm(monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    missing = [tool for tool in ("munged", "slurmctld", "slurmd") if not shutil.which(tool)]
    assert not missing, f"no {missing[0]}: install Debian's slurm-wlm and munge"
    assert os.geteuid() == 0, "slurmd starts jobs only as root"
    host = socket.gethostname()
    # Slurm binds to the address of the host's name, and has no setting for another.
    assert socket.gethostbyname(host) == "127.0.0.1", f"/etc/hosts must map {host} to 127.0.0.1"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        folder.chmod(0o755)
        text = CONFIGURATION.format(host=host.partition(".")[0], ports=_ports(), folder=folder)
        (folder / "slurm.conf").write_text(text)
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*line):
            log = stack.enter_context((folder / f"{line[0]}.log").open("w"))
            stack.callback(lambda: print(*Path(log.name).read_text().splitlines()[-8:], sep="\n"))
            stack.enter_context(process := subprocess.Popen(line, stdout=log, stderr=log))
            stack.callback(process.terminate)

        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "--foreground", *(f"--{k}={folder}/munge.{v}" for k, v in files.items()))
        wait_for((folder / "munge.socket").exists)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: slurm("sinfo", "--noheader", "--format=%t") == "idle")
        stack.callback(_cancel_all)
        yield os.environ["SLURM_CONF"]


def _cancel_all():
    slurm("scancel", "--partition=all")
    wait_for(lambda: not slurm("squeue", "--noheader"))


def _ports():
    with socket.socket() as one, socket.socket() as other:
        for unused in (one, other):
            unused.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]
