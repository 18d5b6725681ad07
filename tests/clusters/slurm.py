"""A real SLURM on three test hosts: a head node and two compute nodes, which share a home folder."""

import shutil
from contextlib import contextmanager

import yaml

from tests.clusters.hosts import Network, require
from tests.support import ROOT, wait_until

NODES = ("node1", "node2")
# There is no authentication, since only the three hosts can connect. LLN spreads jobs over the nodes.
CONFIGURATION = """
ClusterName=test
SlurmctldHost=head
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmUser=root
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
DefMemPerCPU=1000
ReturnToService=2
KillWait=5
StateSaveLocation=/tmp/controller
SlurmdSpoolDir=/tmp/node
SlurmctldPidFile=/tmp/slurmctld.pid
SlurmdPidFile=/tmp/slurmd.pid
NodeName=node[1-2] CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL LLN=YES MaxTime=INFINITE Default=YES
PartitionName=hidden Nodes=ALL MaxTime=INFINITE Hidden=YES
PartitionName=short Nodes=ALL MaxTime=5
"""


class Site:
    """The hosts by name, and the folder `home`, which is at the same path on all of them and here."""

    def __init__(self, network, hosts, home):
        self.network, self.hosts, self.head, self.home = network, hosts, hosts["head"], home

    def queued(self, states="PENDING,RUNNING,COMPLETING"):
        return self.head.run("squeue", "--all", "--noheader", "--format=%i", f"--states={states}").stdout.split()

    def configured(self, folder, **changes):
        """The options of a command that runs in `folder` with the example jobqueue.yaml, after these changes."""
        configuration = yaml.safe_load((ROOT / "deploy/slurm/jobqueue.yaml").read_text())
        configuration["jobqueue"]["slurm"] |= {"cores": 1, **changes}
        (folder / "jobqueue.yaml").write_text(yaml.safe_dump(configuration))
        return {"env": {"DASK_CONFIG": str(folder / "jobqueue.yaml")}, "cwd": folder}

    def clear(self):
        """Cancel all jobs, and wait until both nodes are free."""

        def is_idle():
            if jobs := self.queued():
                self.head.run("scancel", *jobs, status=None)
            return self.head.run("sinfo", "--noheader", "--format=%T", status=None).stdout.split() == ["idle"]

        wait_until(is_idle, "idle nodes", 400, pause=0.5)


@contextmanager
def slurm_site(folder, job, gate):
    require("slurmctld", "slurmd", "sbatch")
    home = folder / "home"
    shutil.copytree(job.cohort, home / "cohort.zarr")
    (home / "slurm.conf").write_text(CONFIGURATION)
    folders = {home: home, "/gate": gate.folder, "/cache": job.cache}
    with Network(folder) as network:
        hosts = {name: network.host(name, folders=folders) for name in ("head", *NODES)}
        for name, host in hosts.items():
            host.environment |= {"SLURM_CONF": str(home / "slurm.conf")}
            host.run("mkdir", "/tmp/controller", "/tmp/node")
            daemon = "slurmd" if name in NODES else "slurmctld"
            network.enter_context(host.start(daemon, "-D", log=folder / f"{name}.log"))
        site = Site(network, hosts, home)
        wait_until(lambda: site.head.run("squeue", status=None).returncode == 0, "the controller", pause=0.2)
        site.clear()
        yield site
