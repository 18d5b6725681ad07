"""Test hosts: namespaces on one machine, joined by a bridge that has no route out.

Each host has its own address, name, processes and /tmp, and sees only the software and the folders that it is given.
Its namespaces have no names and belong to one process, which ends when this one does, however that happens. The kernel
then ends the host's other processes and removes its mounts and links. Nothing changes outside the namespaces.
"""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.jobs import PATH, started
from tests.support import ROOT, unavailable

SUBNET = "10.77"
SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc", "/sys")
# Parts of the repository, since its own folder may be closed to a pod's user.
SOFTWARE = (ROOT / "afdask", ROOT / "deploy", ROOT / "tests", sys.prefix, sys.base_prefix)
# All that a host's commands inherit. It holds none of this machine's credentials, proxies or settings.
ENVIRONMENT = {
    "PATH": f"{PATH}:/usr/sbin",
    "PYTHONPATH": f"{ROOT}:{Path(__file__).parent / 'site'}",
    "HOME": "/tmp",
    "LANG": "C.UTF-8",
    "NUMBA_CACHE_DIR": "/cache/numba",
    "MPLCONFIGDIR": "/cache/matplotlib",
    "AWS_EC2_METADATA_DISABLED": "true",
    **{name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")},
}


def require(*programs):
    """Skip without root or one of the programs. Return the folders that they are installed in, for hosts to see."""
    if os.geteuid() != 0:
        unavailable("test hosts are namespaces, which only root can make")
    found = {name: shutil.which(name, path=ENVIRONMENT["PATH"]) for name in ("bwrap", "ip", "nsenter", *programs)}
    if missing := [name for name, path in found.items() if path is None]:
        unavailable(f"{', '.join(missing)} not found; .ci/run installs what make test-clusters needs")
    prefixes = {Path(path).parents[1] for path in found.values()}
    return sorted(prefixes - {Path("/"), Path("/usr")})


class Host:
    """`folders` maps paths on the host to this machine's folders, which it may write. `software` is read-only."""

    def __init__(self, name, folders=None, software=(), files=None, read_only=False):
        self.name, self.address, self.environment = name, None, dict(ENVIRONMENT)
        options = ["--unshare-net", "--unshare-uts", "--unshare-pid", "--unshare-ipc", "--hostname", name]
        options += ["--cap-add", "ALL", "--dev", "/dev", "--proc", "/proc"]
        options += ["--dir", "/tmp", "--chmod", "1777", "/tmp", "--chmod", "1777", "/dev/shm"]
        for path in SYSTEM:
            options += ["--ro-bind-try", path, path]
        mounts = [("--ro-bind", path, path) for path in (*SOFTWARE, *software)]
        mounts += [("--bind", folder, path) for path, folder in (folders or {}).items()]
        mounts += [("--ro-bind", file, path) for path, file in (files or {}).items()]
        for kind, source, path in sorted(mounts, key=lambda mount: str(mount[2])):
            # Any user may pass through the folders above a mount, as in an image.
            options += [word for above in reversed(Path(path).parents[:-1]) for word in ("--dir", above)]
            options += [kind, source, path]
        options += ["--remount-ro", "/"] * read_only
        # The shell reports that the mounts are made, and lasts until the pipe from this process closes.
        self._keeper = subprocess.Popen(
            ["bwrap", "--die-with-parent", *map(str, options), "sh", "-c", "echo; read _"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
            start_new_session=True,
        )
        assert self._keeper.stdout.readline(), f"{name} did not start"
        (self._init,) = psutil.Process(self._keeper.pid).children()
        self.pid = self._init.pid
        self.ip("link set lo up")

    def command(self, *arguments, cwd="/tmp"):
        """The command line that runs `arguments` on this host."""
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--pid", "--ipc", "--mount"]
        return [*enter, "env", f"--chdir={cwd}", *map(str, arguments)]

    def run(self, *arguments, status=0, cwd="/tmp", env=None, timeout=400, **options):
        """Run a command to its end. Its exit status must be `status`, unless that is None."""
        finished = subprocess.run(
            self.command(*arguments, cwd=cwd),
            env=self.environment | (env or {}),
            capture_output=True,
            text=True,
            timeout=timeout,
            **options,
        )
        assert status in (None, finished.returncode), f"{arguments}\n{finished.stdout}{finished.stderr}"
        return finished

    def start(self, *arguments, log, cwd="/tmp", env=None):
        """A context manager for a command that runs in the background, until it is left."""
        command = self.command(*arguments, cwd=cwd)
        return started(command, log, env=self.environment | (env or {}), stdin=subprocess.DEVNULL)

    def ip(self, *lines):
        """Run commands of `ip` in this host's network."""
        command = ["nsenter", f"--target={self.pid}", "--net", "ip", "-batch", "-"]
        subprocess.run(command, input="\n".join(lines), text=True, check=True, env=ENVIRONMENT, timeout=60)

    def close(self):
        with suppress(psutil.NoSuchProcess):
            self._init.send_signal(signal.SIGKILL)
        self._keeper.communicate(timeout=60)


class Network(ExitStack):
    """Hosts on a bridge. They know one another's names from a shared /etc/hosts, and have no name server."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._names, self._numbers = folder, {"localhost": "127.0.0.1"}, itertools.count(1)
        self._files = {"/etc/hosts": folder / "hosts", "/etc/resolv.conf": folder / "resolv.conf"}
        for file in self._files.values():
            file.touch()
        self._switch = Host("switch")
        self.callback(self._switch.close)
        self._switch.ip("link add bridge type bridge", "link set bridge up")

    def host(self, name, **options):
        """Add a host, which lasts until it is closed or the network is. The options are those of `Host`."""
        host = Host(name, files=self._files, **options)
        self.callback(host.close)
        number = next(self._numbers)
        host.address, host.port = f"{SUBNET}.0.{number}", f"port{number}"
        self._switch.ip(
            f"link add {host.port} type veth peer name eth0 netns {host.pid}", f"link set {host.port} master bridge up"
        )
        host.ip(f"address add {host.address}/16 dev eth0", "link set eth0 up")
        self.publish({name: host.address})
        return host

    def publish(self, addresses):
        """Let every host resolve these names."""
        if self._names | addresses != self._names:
            self._names |= addresses
            with open(self._files["/etc/hosts"], "r+") as file:  # In lines of one length, so it is never cut short.
                file.write("".join(f"{address:15} {name}\n" for name, address in self._names.items()))

    @contextmanager
    def cut(self, host):
        """Drop all of the host's packets meanwhile, and tell neither end."""
        self._switch.ip(f"link set {host.port} nomaster")
        try:
            yield
        finally:
            self._switch.ip(f"link set {host.port} master bridge")


class Gate:
    """Holds chosen writes just before they take effect, so that a fault strikes at a known point of a run.

    It works on hosts that have `folder` at /gate, through `site/sitecustomize.py`.
    """

    TASK_WRITES_SCRATCH = r"Dask-Default-Threads.* \S*/scratch/"

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        folder.chmod(0o777)
        self.open()

    def hold(self, pattern):
        """Hold the writes whose "HOST THREAD PATH" matches, and let all others go on."""
        (self.folder / "next").write_text(pattern)
        (self.folder / "next").replace(self.folder / "pattern")

    def open(self):
        self.hold("(?!)")

    def held(self):
        """The writes that are waiting, each with its `host`, its `path`, and the file `aside` that has its bytes."""
        writes = []
        for file in self.folder.glob("*.json"):
            with suppress(FileNotFoundError, ValueError):
                writes.append(json.loads(file.read_text()))
        return writes

    def reset(self):
        """Open the gate, and forget the writes of processes that were killed at it."""
        self.open()
        for file in self.folder.glob("*.json"):
            file.unlink(missing_ok=True)
