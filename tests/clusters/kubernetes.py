"""A real Kubernetes control plane and the real Dask operator on a test host, with a stand-in for the one node."""

import http.client
import json
import socket
import subprocess
from contextlib import closing, contextmanager

from tests.clusters.hosts import SUBNET, Network, require
from tests.support import wait_until

SERVER, TOKEN = "https://127.0.0.1:6443", "test-token"
PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl", "kopf", "openssl", "curl")


class ControlPlane:
    """`host` runs all of it. Its folder is at the same path there and here."""

    def __init__(self, host, folder):
        self.host, self.folder = host, folder

    def kubectl(self, *arguments, **options):
        return self.host.run("kubectl", *arguments, **options)

    def create(self, *documents):
        self.kubectl("create", "--filename=-", input="".join(map(json.dumps, documents)))

    def request(self, method, path, body=None):
        """Call the API through `kubectl proxy`, which is quicker than a process for each call. None if not found."""
        with closing(http.client.HTTPConnection("localhost")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(120)
            connection.sock.connect(str(self.folder / "api"))
            kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
            connection.request(method, path, body and json.dumps(body), {"Content-Type": kind})
            response = connection.getresponse()
            answer = json.load(response)
        assert response.status < 300 or response.status == 404, answer
        return answer if response.status < 300 else None


@contextmanager
def control_plane(folder):
    """Yield the network and the control plane, once the operator's resources can be made."""
    software = require(*PROGRAMS)
    (definitions,) = (found for prefix in software for found in prefix.glob("lib/*/*/dask_kubernetes/**/crds"))
    subprocess.run(["openssl", "genrsa", "-out", folder / "key", "2048"], check=True, capture_output=True)
    (folder / "tokens").write_text(f"{TOKEN},admin,admin,system:masters\n")
    authority = str(folder / "certificates/apiserver.crt")
    configuration = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": {"server": SERVER, "certificate-authority": authority}}],
        "users": [{"name": "test", "user": {"token": TOKEN}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(configuration))

    with Network(folder) as network:
        host = network.host("control", folders={folder: folder}, software=software)
        host.environment |= {"KUBECONFIG": str(folder / "kubeconfig")}
        plane = ControlPlane(host, folder)

        def start(*command):
            network.enter_context(host.start(*command, log=folder / f"{command[0]}.log", cwd=folder))

        start("etcd", "--data-dir=/tmp/etcd")
        start(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--service-cluster-ip-range={SUBNET}.1.0/24",
            "--watch-cache=false",  # It needs a later etcd than conda-forge may have.
            "--cert-dir=certificates",
            "--token-auth-file=tokens",
            "--authorization-mode=RBAC",
            f"--service-account-issuer={SERVER}",
            "--service-account-key-file=key",
            "--service-account-signing-key-file=key",
            "--disable-admission-plugins=TaintNodesByCondition",  # The stand-in node sends no heartbeats.
        )
        wait_until(lambda: plane.kubectl("get", "--raw=/readyz", status=None).returncode == 0, "the API server")
        plane.kubectl("create", "--filename", definitions)
        plane.kubectl("wait", "--for=condition=Established", "--timeout=3m", "customresourcedefinitions", "--all")
        alone = ["--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0"]
        start("kube-controller-manager", *alone, "--controllers=*,-node-lifecycle-controller")
        start("kube-scheduler", *alone)
        start("kopf", "run", "--module=dask_kubernetes.operator.controller", "--all-namespaces", "--standalone")
        start("kubectl", "proxy", "--unix-socket=api")
        wait_until((folder / "api").exists, "the proxy")
        yield network, plane
