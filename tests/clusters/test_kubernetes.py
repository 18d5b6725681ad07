"""The files in deploy/kubernetes, applied as the manual says, in a namespace that enforces the restricted standard."""

import re
import shutil
import uuid

import pytest
import yaml

from tests.clusters.conftest import REPLICATES
from tests.clusters.kubernetes import control_plane
from tests.clusters.node import Node
from tests.jobs import saved_replicates
from tests.support import ROOT, wait_until

STANDARD = "pod-security.kubernetes.io"


@pytest.fixture(scope="module")
def node(tmp_path_factory, gate):
    with control_plane(tmp_path_factory.mktemp("k8s")) as (network, plane), Node(network, plane, gate) as node:
        yield node


class Project:
    """A user's namespace, their copy of the manifests, and the storage `data` that their claim will be bound to."""

    def __init__(self, node, job):
        self.node, self.plane, self.name = node, node.plane, f"study-{uuid.uuid4().hex[:6]}"
        self.manifests = shutil.copytree(ROOT / "deploy/kubernetes", self.plane.folder / self.name / "manifests")
        self.edit("value: 4", "value: 2")
        self.edit("/data/study]", '/data/study, {}, "{}"]'.format(*job.options))
        self.edit("newName: afdask", "newName: our-lab/afdask")
        self.data = self.plane.folder / self.name / "data"
        self.out = self.data / "study"
        shutil.copytree(job.cohort, self.data / "cohort.zarr")
        shutil.chown(self.data, 1000, 1000)
        labels = {f"{STANDARD}/{mode}": "restricted" for mode in ("enforce", "warn")}
        storage = {
            "accessModes": ["ReadWriteMany"],
            "capacity": {"storage": "100Gi"},
            "hostPath": {"path": str(self.data)},
            "claimRef": {"namespace": self.name, "name": "afdask-data"},
        }
        self.plane.create(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.name, "labels": labels}},
            {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": self.name}, "spec": storage},
        )
        self.wait(lambda: self.get("serviceaccounts/default"), "the namespace")

    def edit(self, old, new):
        file = self.manifests / "kustomization.yaml"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def kubectl(self, *arguments, **options):
        return self.plane.kubectl("--namespace", self.name, *arguments, **options)

    def apply(self):
        assert self.kubectl("apply", "-k", self.manifests, "--warnings-as-errors").stderr == ""

    def get(self, resource, group="api/v1"):
        return self.plane.request("GET", f"/{group}/namespaces/{self.name}/{resource}")

    def pods(self, component=""):
        """The pods that the node has started, the earliest first, and also those that have ended."""
        return [
            pod
            for pod in list(self.node.pods.values())
            if pod.metadata["namespace"] == self.name
            and component in pod.metadata["labels"].get("dask.org/component", "")
        ]

    def wait(self, condition, what):
        return wait_until(lambda: self.node.check() or condition(), what, 400, pause=0.2)

    def outcome(self):
        """Wait for the DaskJob's end, and return its status and its log."""

        def ended():
            document = self.get("daskjobs/afdask-run", "apis/kubernetes.dask.org/v1")
            return (status := document.get("status", {}).get("jobStatus")) in ("Successful", "Failed") and status

        return self.wait(ended, "the job to end"), self.pods("job-runner")[-1].log.read_text()

    def clear(self):
        def is_empty():
            self.kubectl("delete", "daskjobs,daskclusters,jobs,pods", "--all", "--now", "--wait=false", status=None)
            return not self.get("pods")["items"]

        self.wait(is_empty, "the pods to go")


@pytest.fixture
def project(node, job, gate):
    node.cache = job.cache
    project = Project(node, job)
    yield project
    gate.reset()
    for pod in project.pods():  # pytest shows this after a failure.
        print(f"--- {pod.name}\n{pod.log.read_text()[-3000:]}")
    project.clear()


def test_one_command_runs_the_job(project, job):
    project.node.cache = None
    project.apply()
    status, log = project.outcome()
    assert status == "Successful" and "Warning" not in log
    assert (project.out / "genes.tsv").read_bytes() == job.genes
    assert (project.out / "genes.tsv").stat().st_uid == 1000
    assert any(list(pod.folder.glob("cache/numba/*/*.nbc")) for pod in project.pods("worker"))

    guarded = project.get("networkpolicies/afdask", "apis/networking.k8s.io/v1")["spec"]["podSelector"]["matchLabels"]
    assert len(project.pods("worker")) == 2
    for pod in project.pods():
        assert pod.container["image"].startswith("our-lab/afdask:")
        assert guarded.items() <= pod.metadata["labels"].items()
    project.wait(lambda: len(project.get("pods")["items"]) == 1, "the operator to remove all but the runner")


def test_the_job_survives_the_deletion_of_a_worker(project, job, gate):
    gate.hold(gate.TASK_WRITES_SCRATCH)
    project.apply()
    victim = project.wait(gate.held, "a task to write")[0]["host"]
    project.kubectl("delete", "pod", victim, "--grace-period=1")
    project.wait(lambda: len(project.pods("worker")) == 3, "a new worker")
    gate.open()
    assert project.outcome()[0] == "Successful"
    assert (project.out / "genes.tsv").read_bytes() == job.genes


def test_a_deleted_job_resumes_when_applied_again(project, job, gate):
    gate.hold("/checkpoints/replicate-")
    project.apply()
    first = project.wait(gate.held, "a replicate")[0]["path"]
    gate.hold(f" (?!{re.escape(first)})/data/study/checkpoints/replicate-")
    project.wait(lambda: saved_replicates(project.out) and gate.held(), "another replicate")
    project.kubectl("delete", "daskjob", "afdask-run", "--cascade=foreground")
    assert not project.get("pods")["items"]
    saved = {file: file.stat().st_mtime_ns for file in saved_replicates(project.out)}
    assert 0 < len(saved) < REPLICATES and not (project.out / "genes.tsv").exists()

    gate.open()
    project.apply()
    status, log = project.outcome()
    assert status == "Successful" and "Reusing the tests" in log
    assert (project.out / "genes.tsv").read_bytes() == job.genes
    assert saved == {file: file.stat().st_mtime_ns for file in saved}


NOTEBOOK = """
import sys, afdask
from distributed import Client

with Client("tcp://afdask-scheduler:8786", timeout=300):
    afdask.run(afdask.open_cohort("/data/cohort.zarr"), out="/data/study", bootstraps=int(sys.argv[1]))
"""


def test_a_client_works_while_the_cluster_is_scaled_up_and_down(project, job, gate):
    """The cluster grows from 1 worker to 3 during the tests, and shrinks to 1 during the bootstrap."""

    def scale(workers):
        project.kubectl("scale", "daskcluster/afdask", f"--replicas={workers}")

    def joined():
        return len(set(re.findall(r"Register worker addr: (\S+)", project.pods("scheduler")[0].log.read_text())))

    project.edit("- job.yaml", "- cluster.yaml")
    cluster = project.manifests / "cluster.yaml"
    cluster.write_text(cluster.read_text().replace("replicas: 4", "replicas: 1"))
    gate.hold(gate.TASK_WRITES_SCRATCH)
    project.apply()
    notebook = yaml.safe_load(cluster.read_text())["spec"]["worker"]["spec"] | {"restartPolicy": "Never"}
    notebook["containers"][0]["args"] = ["python", "-c", NOTEBOOK, str(REPLICATES)]
    metadata = {"name": "notebook", "namespace": project.name, "labels": {"afdask-client": "true"}}
    project.plane.create({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": notebook})

    project.wait(gate.held, "a task to write")
    scale(3)
    project.wait(lambda: joined() == 3, "three workers")
    gate.hold("/checkpoints/replicate-")
    project.wait(lambda: any("/checkpoints/" in write["path"] for write in gate.held()), "a replicate")
    scale(1)
    project.wait(lambda: len(project.get("pods")["items"]) == 3, "one worker, the scheduler and the notebook")
    gate.open()
    project.wait(lambda: project.get("pods/notebook")["status"]["phase"] != "Running", "the notebook to end")
    assert project.get("pods/notebook")["status"]["phase"] == "Succeeded"
    assert (project.out / "genes.tsv").read_bytes() == job.genes


def test_a_volume_of_roots_needs_the_optional_step(project):
    shutil.chown(project.data, 0, 0)
    project.edit("value: 2", "value: 0")
    project.apply()
    status, log = project.outcome()
    assert status == "Failed" and "/data/study cannot be written" in log

    owner = ("apply", "--filename", project.manifests / "volume-owner.yaml", "--warnings-as-errors")
    assert 'violate PodSecurity "restricted' in project.kubectl(*owner, "--dry-run=server", status=1).stderr
    project.kubectl(
        "label", "namespace", project.name, "--overwrite", f"{STANDARD}/enforce=baseline", f"{STANDARD}/warn-"
    )
    project.kubectl(*owner)
    project.kubectl("wait", "--for=condition=complete", "--timeout=3m", "job/afdask-volume-owner")
    assert (project.data.stat().st_uid, project.data.stat().st_gid) == (1000, 1000)
