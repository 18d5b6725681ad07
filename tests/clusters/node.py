"""A stand-in for a Kubernetes node, since a real kubelet needs a container engine and rearranges control groups.

Each pod that the scheduler binds to it becomes a test host, with the pod's address, mounts and read-only root. The
container's command runs there as the pod's user, with its environment and that of the Dockerfile. This machine's
software stands for every image. Resource limits, seccomp profiles, fsGroup and network policies are not applied.
"""

import math
import os
import re
import shutil
import signal
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tests.support import ROOT

NAME = "stand-in"
DOCKERFILE = (ROOT / "deploy/kubernetes/Dockerfile").read_text()
IMAGE_ENVIRONMENT = {"HOME": "/home/afdask", **dict(re.findall(r"\b([A-Z_]+)=(/\S+)", DOCKERFILE))}
WORKING_FOLDER = re.search(r"^WORKDIR (\S+)", DOCKERFILE, re.M)[1]


class Node:
    """A context manager that runs pods meanwhile. A volume named "cache" starts as a copy of `cache`, if set."""

    def __init__(self, network, plane, gate):
        self.network, self.plane, self.gate, self.cache = network, plane, gate, None
        self.pods = {}
        self._stop, self._failure = threading.Event(), None
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        room = {"cpu": "64", "memory": "256Gi", "pods": "100"}
        status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
        self.plane.create({"apiVersion": "v1", "kind": "Node", "metadata": {"name": NAME}, "status": status})
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.check()

    def check(self):
        if self._failure is not None:
            raise self._failure

    def _serve(self):
        try:
            while not self._stop.wait(0.3):
                self._reconcile()
        except Exception as error:
            self._failure = error
        finally:
            for pod in self.pods.values():
                pod.close()

    def _reconcile(self):
        bound = self.plane.request("GET", f"/api/v1/pods?fieldSelector=spec.nodeName={NAME}")["items"]
        services = self.plane.request("GET", "/api/v1/services")["items"]
        for service in services:
            name = "{name}.{namespace}".format(**service["metadata"])
            names = (service["metadata"]["name"], name, f"{name}.svc.cluster.local")
            self.network.publish(dict.fromkeys(names, service["spec"]["clusterIP"]))
        for document in bound:
            uid = document["metadata"]["uid"]
            if uid not in self.pods:
                self.pods[uid] = Pod(self, document)
            self.pods[uid].follow(document, services)
        for uid in self.pods.keys() - {document["metadata"]["uid"] for document in bound}:
            self.pods[uid].close()  # It was deleted by force.


class Pod(ExitStack):
    """A pod with one container. `log` has the output of the container's latest start."""

    def __init__(self, node, document):
        super().__init__()
        self.node, self.metadata, self.spec = node, document["metadata"], document["spec"]
        (self.container,) = self.spec["containers"]
        self.name, self.folder = self.metadata["name"], node.plane.folder / "pods" / self.metadata["uid"]
        self.url = "/api/v1/namespaces/{namespace}/pods/{name}".format(**self.metadata)
        self.security = self.spec["securityContext"] | self.container["securityContext"]
        self.folder.mkdir(parents=True)
        self.log = self.folder / "log"
        volumes = {volume["name"]: self._volume(volume) for volume in self.spec["volumes"]}
        folders = {mount["mountPath"]: volumes[mount["name"]] for mount in self.container["volumeMounts"]}
        self.host = node.network.host(
            self.name,
            folders=folders | {"/gate": node.gate.folder},
            read_only=self.security.get("readOnlyRootFilesystem", False),
        )
        self.callback(self.host.close)
        self.restarts, self._reported, self._deadline, self._addresses = 0, None, math.inf, set()
        self._start()

    def _volume(self, volume):
        if "persistentVolumeClaim" in volume:
            claims = "/api/v1/namespaces/{namespace}/persistentvolumeclaims".format(**self.metadata)
            claim = self.node.plane.request("GET", f"{claims}/{volume['persistentVolumeClaim']['claimName']}")
            found = self.node.plane.request("GET", f"/api/v1/persistentvolumes/{claim['spec']['volumeName']}")
            return Path(found["spec"]["hostPath"]["path"])
        assert "emptyDir" in volume, volume
        folder = self.folder / volume["name"]
        folder.mkdir()
        if volume["name"] == "cache" and self.node.cache is not None:
            shutil.copytree(self.node.cache, folder, dirs_exist_ok=True)
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o777)
        return folder

    def _start(self):
        fields = {"status.podIP": self.host.address}
        variables = {
            entry["name"]: entry["value"] if "value" in entry else fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            for entry in self.container.get("env", [])
        }
        words = [*self.container.get("command", []), *self.container.get("args", [])]
        command = [re.sub(r"\$\((\w+)\)", lambda match: variables.get(match[1], match[0]), word) for word in words]
        kept = "".join(f",+{name.lower()}" for name in self.security["capabilities"].get("add", []))
        user = [f"--reuid={self.security['runAsUser']}", f"--regid={self.security.get('runAsGroup', 0)}"]
        confined = ["setpriv", *user, "--clear-groups", "--no-new-privs", f"--bounding-set=-all{kept}"]
        self.process = self.enter_context(
            self.host.start(*confined, *command, log=self.log, cwd=WORKING_FOLDER, env=IMAGE_ENVIRONMENT | variables)
        )
        self._ready = "readinessProbe" not in self.container

    def follow(self, document, services):
        """Take the next step towards what the API server's `document` asks for, and report the pod's status."""
        if "deletionTimestamp" in document["metadata"]:
            self._terminate(document["metadata"]["deletionGracePeriodSeconds"])
            return
        if self.process.poll() is not None and self.spec["restartPolicy"] == "Always":
            self.restarts += 1
            assert self.restarts < 30, f"{self.name} keeps ending:\n{self.log.read_text()}"
            self._start()
        self._ready = self._ready or self._probe()
        for service in services:
            selector, address = service["spec"].get("selector"), service["spec"]["clusterIP"]
            selected = selector and selector.items() <= self.metadata.get("labels", {}).items()
            if selected and self._ready and address not in self._addresses:
                self.host.ip(f"address add {address}/32 dev eth0")  # In place of kube-proxy's forwarding.
                self._addresses.add(address)
        code = None if self.spec["restartPolicy"] == "Always" else self.process.poll()
        status = {
            "phase": {None: "Running", 0: "Succeeded"}.get(code, "Failed"),
            "podIP": self.host.address,
            "conditions": [{"type": "Ready", "status": str(self._ready and code is None)}],
        }
        if status != self._reported:
            self.node.plane.request("PATCH", f"{self.url}/status", {"status": status})
            self._reported = status

    def _probe(self):
        probe = self.container["readinessProbe"]["httpGet"]
        port = next(port["containerPort"] for port in self.container["ports"] if port["name"] == probe["port"])
        url = f"http://{self.host.address}:{port}{probe['path']}"
        return self.node.plane.host.run("curl", "--fail", "--max-time", "5", url, status=None).returncode == 0

    def _terminate(self, grace):
        """Send SIGTERM, and remove the pod once its command has ended or its time is up."""
        is_first, self._deadline = self._deadline == math.inf, min(self._deadline, time.monotonic() + grace)
        if is_first:
            with suppress(psutil.NoSuchProcess, ProcessLookupError):
                for command in psutil.Process(self.process.pid).children() if self.process.poll() is None else ():
                    os.kill(command.pid, signal.SIGTERM)
        if self.process.poll() is not None or time.monotonic() > self._deadline:
            self.close()
            self.node.plane.request("DELETE", self.url, {"gracePeriodSeconds": 0})
