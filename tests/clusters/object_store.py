"""A real S3 server, SeaweedFS, on a test host, and a Dask cluster whose hosts share no folder with one another."""

import json
import shutil
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from tests.clusters.hosts import Network, require
from tests.support import wait_until

BUCKET = "s3://our-bucket"
KEY, SECRET = "test-key-id", "test-secret-value"
SCHEDULER = "tcp://head:8786"
# Clients reach the server on port 9000, through the relay. The tests' own look-ups go to the server's port.
CLIENT = {
    "AWS_ENDPOINT_URL": "http://storage:9000",
    "AWS_ACCESS_KEY_ID": KEY,
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
}


class ObjectStore:
    def __init__(self, network, host, folder):
        self.network, self.host, self.folder = network, host, folder

    def request(self, path, *options, **keywords):
        """Ask the server directly, with curl, which shares no code with the client under test."""
        signed = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{KEY}:{SECRET}"]
        signed += ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
        url = f"http://127.0.0.1:8333/{BUCKET.removeprefix('s3://')}{path}"
        return self.host.run("curl", "--silent", "--show-error", "--fail", *signed, *options, url, **keywords)

    @contextmanager
    def relayed(self, latency, lose_every=0):
        """Let clients in meanwhile. Yields a function that gives the events of `relay.py` so far, as a table."""
        log = Path(tempfile.mkdtemp(dir=self.folder)) / "events"
        relay = Path(__file__).with_name("relay.py")
        command = ["python", relay, self.host.address, 9000, 8333, latency, lose_every, log]
        with self.host.start(*command, log=log.with_name("log")):
            wait_until(log.exists, "the relay")
            yield lambda: pd.read_csv(log, sep=" ", names=["time", "event", "number", "path"])

    @contextmanager
    def cluster(self, cache, workers=2, shared=None):
        """Yield the scheduler's host, once each worker has joined from a host of its own.

        Each host has its own copy of the compiled kernels in `cache`, and otherwise only the `shared` folders.
        """
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        with ExitStack() as stack:

            def start(name, *command):
                own = shutil.copytree(cache, folder / name)
                host = self.network.host(name, folders={"/cache": own, **(shared or {})})
                stack.callback(host.close)
                host.environment |= CLIENT
                stack.enter_context(host.start(*command, "--no-dashboard", log=folder / f"{name}.log"))
                return host

            head = start("head", "dask", "scheduler", "--host", "head")
            for number in range(workers):
                start(f"worker{number}", "dask", "worker", SCHEDULER, "--nthreads", "1")
            wait_until(lambda: (folder / "head.log").read_text().count("Register worker") >= workers, "the workers")
            yield head


@contextmanager
def object_store(folder):
    """Yield the store, once its bucket takes uploads."""
    software = require("weed", "curl")
    credentials = [{"accessKey": KEY, "secretKey": SECRET}]
    identity = {"name": "test", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "identities.json").write_text(json.dumps({"identities": [identity]}))
    (folder / "data").mkdir()
    server = ["weed", "server", "-ip=127.0.0.1", "-dir=data", "-master.telemetry=false", "-s3"]
    server += ["-s3.config=identities.json", "-volume.max=100", "-master.volumeSizeLimitMB=1000"]
    with Network(folder) as network:
        host = network.host("storage", folders={folder: folder}, software=software)
        memory = {"GOGC": "off", "GOMEMLIMIT": "1500MiB"}  # Collecting garbage seldom leaves the cores to the job.
        network.enter_context(host.start(*server, log=folder / "server.log", cwd=folder, env=memory))
        store = ObjectStore(network, host, folder)
        for path, upload in (("", []), ("/ready", ["--data", "ready" * 1000])):
            wait_until(
                lambda path=path, upload=upload: not store.request(path, "-XPUT", *upload, status=None).returncode,
                "the S3 server",
                pause=0.3,
            )
        yield store
