"""The manifests against one another, without a Kubernetes. tests/clusters applies them to a real one."""

import re

import yaml

import afdask
from afdask.runtime.workers import ALLOWED_FAILURES
from tests.support import ROOT

FOLDER = ROOT / "deploy/kubernetes"


def manifest(name):
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text())


def test_the_standing_cluster_is_the_jobs_cluster():
    standing = manifest("cluster")["spec"]
    del standing["worker"]["replicas"]
    jobs = yaml.safe_dump(manifest("job")["spec"]["cluster"]["spec"])
    assert jobs.replace("afdask-run", "afdask") == yaml.safe_dump(standing)


def test_the_pods_use_this_releases_image_as_its_user():
    user = int(re.search(r"^USER (\d+)", (FOLDER / "Dockerfile").read_text(), re.M)[1])
    assert manifest("job")["spec"]["job"]["spec"]["securityContext"]["runAsUser"] == user
    assert manifest("kustomization")["images"][0]["newTag"] == afdask.__version__


def test_the_scheduler_is_patient_and_listens_where_port_forward_connects():
    scheduler = manifest("cluster")["spec"]["scheduler"]["spec"]["containers"][0]
    arguments = scheduler["args"]
    assert {arguments[arguments.index(flag) + 1].split(":")[0] for flag in ("--host", "--dashboard-address")} == {
        "0.0.0.0"
    }
    assert {"name": "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "value": str(ALLOWED_FAILURES)} in scheduler["env"]
