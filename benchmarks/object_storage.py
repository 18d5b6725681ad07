"""A job on an S3 server against the same job on a local disk: python -m benchmarks.object_storage [--features N]

Both are `afdask run --cohort ... --scheduler ...`, on workers that each have a test host of their own, timed from the
command's start to its end. In one, the cohort, scratch and results are in a folder that the hosts share. In the other
they are on SeaweedFS, behind a relay that adds the latency and counts requests and bytes.

It needs what `make test-clusters` needs, with `weed` on the PATH. The server and the relay use the job's own cores.
"""

import argparse
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

from afdask.simulation.planted import planted_cohort
from benchmarks.processes import write_samples
from tests.clusters.hosts import Host
from tests.clusters.object_store import BUCKET, SCHEDULER, ObjectStore, object_store

_STAGE_ENDS = re.compile(r"(.*): done in [\d.]+ s")
_UPLOAD = "import sys, fsspec; fsspec.filesystem('s3').put(*sys.argv[1:], recursive=True, batch_size=4)"


def write_cohort(folder: Path, name: str, features: int, samples: int) -> None:
    cohort = planted_cohort(features, samples, max(40, features // 500))
    cohort["expression"].astype("float32").to_pandas().to_parquet(folder / "expression.parquet")
    inputs = ["--expression", folder / "expression.parquet", *write_samples(cohort, folder)]
    command = [sys.executable, "-m", "afdask", "import", *inputs, "--out", folder / name]
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def stages(head: Host, place: str, cohort: str, out: str, bootstraps: int) -> pd.Series:
    """Run the job, and return the times at which it started and each stage ended, by the command's own lines."""
    arguments = ["--cohort", f"{place}/{cohort}", "--out", f"{place}/{out}", "--bootstraps", bootstraps]
    command = head.command("afdask", "run", *arguments, "--scheduler", SCHEDULER)
    ends, printed = [("", time.time())], ""
    with subprocess.Popen(
        command, env=head.environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        for line in process.stderr:
            printed += line
            if stage := _STAGE_ENDS.match(line):
                ends.append((stage[1], time.time()))
    if process.returncode != 0:
        raise RuntimeError(printed)
    names, times = zip(*ends, ("Results, report and clearing up", time.time()), strict=True)
    return pd.Series(times, names)


def traffic(ends: pd.Series, events: pd.DataFrame) -> pd.DataFrame:
    """Seconds, requests and megabytes from the end of the stage before to the end of each stage."""
    rows = []
    for start, stop in zip(ends.iloc[:-1], ends.iloc[1:], strict=True):
        totals = events[events["time"].between(start, stop, inclusive="right")].groupby("event")["number"].sum()
        reads, writes, received, sent = totals.reindex(["GET", "PUT", "received", "sent"], fill_value=0)
        others = totals.reindex(["HEAD", "POST", "DELETE"], fill_value=0).sum()
        rows.append([stop - start, reads, writes, others, received / 1e6, sent / 1e6])
    table = pd.DataFrame(rows, ends.index[1:], ["Seconds", "GET", "PUT", "Other requests", "MB read", "MB written"])
    return pd.concat([table, table.sum().to_frame("All").T])


def server_seconds(store: ObjectStore) -> float:
    """The processor time so far of the server and the relay."""
    processes = [each for each in psutil.Process().children(recursive=True) if each.status() != psutil.STATUS_ZOMBIE]
    here = os.readlink(f"/proc/{store.host.pid}/ns/net")
    return sum(sum(each.cpu_times()[:2]) for each in processes if os.readlink(f"/proc/{each.pid}/ns/net") == here)


def all_seconds() -> float:
    """The processor time so far of all hosts, with that of their commands that have ended."""
    return sum(sum(each.cpu_times()[:4]) for each in (psutil.Process(), *psutil.Process().children(recursive=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"features": 200_000, "samples": 300, "bootstraps": 50, "workers": 2, "pairs": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--latency", type=float, default=0.02, help="seconds for a round trip")
    parser.add_argument("--requests", type=Path, help="save the relay's log of the last job here")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        disk, cache, server = (Path(name, each) for each in ("disk", "cache", "server"))
        for folder in (disk, cache, server):
            folder.mkdir()
        write_cohort(disk, "small.zarr", 2000, options.samples)
        write_cohort(disk, "cohort.zarr", options.features, options.samples)
        with (
            object_store(server) as store,
            store.relayed(options.latency) as events,
            store.cluster(cache, options.workers, shared={"/disk": disk}) as head,
        ):
            for cohort in ("small.zarr", "cohort.zarr"):
                head.run("python", "-c", _UPLOAD, f"/disk/{cohort}", f"{BUCKET}/{cohort}")
            stages(head, BUCKET, "small.zarr", "warm-up", options.bootstraps)
            ratios = []
            for pair in range(options.pairs):
                start = all_seconds()
                local = stages(head, "/disk", "cohort.zarr", f"study-{pair}", options.bootstraps)
                before, middle = server_seconds(store), all_seconds()
                remote = stages(head, BUCKET, "cohort.zarr", f"study-{pair}", options.bootstraps)
                serving, end = server_seconds(store) - before, all_seconds()
                genes = store.request(f"/study-{pair}/genes.tsv").stdout
                if genes != (disk / f"study-{pair}/genes.tsv").read_text():
                    raise RuntimeError("The two jobs wrote different genes.tsv files.")
                shutil.rmtree(disk / f"study-{pair}")
                seconds = [ends.iloc[-1] - ends.iloc[0] for ends in (local, remote)]
                ratios.append(seconds[1] / seconds[0])
                print(
                    f"Local disk {seconds[0]:.1f} s, S3 {seconds[1]:.1f} s: {ratios[-1]:.2f} times. "
                    f"Processor time: {middle - start:.0f} s and {end - middle:.0f} s, "
                    f"of which the server and the relay took {serving:.0f} s.",
                    flush=True,
                )
            seen = events()
    print(f"Median: {statistics.median(ratios):.2f} times, with the same genes.tsv. The last job on S3:\n")
    print(traffic(remote, seen).round(1).to_string())
    print(f"\nThe last job on the local disk, in seconds:\n\n{local.diff().iloc[1:].round(1).to_string()}")
    if options.requests:
        seen[seen["time"] > remote.iloc[0]].to_csv(options.requests, index=False)


if __name__ == "__main__":
    main()
