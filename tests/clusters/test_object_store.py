"""Inputs, scratch and results on a real S3 server that is 20 ms away, with workers that share no folder."""

import re

import pytest

from tests.clusters.object_store import BUCKET, SCHEDULER, object_store

LATENCY = 0.02


@pytest.fixture(scope="module")
def store(tmp_path_factory, job):
    with object_store(tmp_path_factory.mktemp("s3")) as store:
        for name in ("expression.csv", "samples.csv"):
            store.request(f"/inputs/{name}", "--upload-file", "-", input=(job.folder / name).read_text())
        yield store


@pytest.fixture(scope="module")
def head(store, job):
    with store.cluster(job.cache) as head:
        yield head


@pytest.mark.parametrize("lose_every", [0, 11], ids=["latency", "lost connections"])
def test_the_job_from_text_to_the_report(store, head, job, lose_every):
    inputs = [argument.replace(str(job.folder), f"{BUCKET}/inputs") for argument in job.inputs]
    cohort, study = f"/{lose_every}/cohort.zarr", f"/{lose_every}/study"
    run = [
        "afdask",
        "run",
        "--cohort",
        BUCKET + cohort,
        *job.options,
        "--out",
        BUCKET + study,
        "--scheduler",
        SCHEDULER,
    ]
    with store.relayed(LATENCY, lose_every) as events:
        printed = head.run("afdask", "import", *inputs, "--out", BUCKET + cohort).stderr
        printed += head.run(*run).stderr
        assert "Reusing the tests" in head.run(*run).stderr
    seen = events()
    assert store.request(f"{study}/genes.tsv").stdout == job.genes.decode()
    assert "Traceback" not in printed and "Warning" not in printed
    assert seen["path"][seen["event"] == "PUT"].str.contains("/scratch/").any()
    assert ((seen["event"] == "lost").sum() > 20) == bool(lose_every)
    keys = re.findall("<Key>(.*?)</Key>", store.request(f"?list-type=2&prefix={lose_every}%2Fstudy").stdout)
    assert f"{lose_every}/study/report.html" in keys
    assert not [key for key in keys if re.search("scratch|leases|partial", key)]


def test_a_folder_that_the_workers_cannot_see_is_refused(head, store, job):
    inputs = [argument.replace(str(job.folder), f"{BUCKET}/inputs") for argument in job.inputs]
    with store.relayed(0):
        refused = head.run("afdask", "run", *inputs, "--out", "/tmp/study", "--scheduler", SCHEDULER, status=2)
    assert "Choose a place that all workers see" in refused.stderr


def test_wrong_credentials_are_refused(head, store):
    with store.relayed(0):
        arguments = ["afdask", "demo", "--out", f"{BUCKET}/refused"]
        printed = head.run(*arguments, env={"AWS_SECRET_ACCESS_KEY": "mistyped"}, status=2).stderr
    assert "Check the bucket and the credentials" in printed and "mistyped" not in printed
