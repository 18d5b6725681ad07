"""The options that say where the work runs."""

from afdask.cli.options import COUNT, FILE, Options, group, option
from afdask.runtime.cluster import Placement
from afdask.runtime.local import start_fork_server

placement_options = group(
    "placement",
    option("--workers", type=COUNT, help="Run on this many local processes. By default, on threads."),
    option("--memory-limit", metavar="SIZE", help="For each worker or SLURM job, such as 2GB."),
    option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    option("--scheduler-file", type=FILE, help="Run on the Dask cluster that this file names."),
    option("--slurm-jobs", type=COUNT, help="Run on this many SLURM jobs, as dask-jobqueue is configured."),
    option("--slurm-skip-mem", is_flag=True, help="Leave --mem out of those jobs, for sites that reject it."),
    option("--dashboard", is_flag=True, help="Serve Dask's dashboard on loopback, and print its link."),
)


def placed(placement: Options) -> Placement:
    """Return the checked placement, and start loading the library for local workers while the inputs are read."""
    chosen = Placement(**placement)
    if chosen.is_local_cluster:
        start_fork_server(["afdask.modules.bootstrap"])
    _ = chosen.memory_bytes  # Reading the property refuses a memory limit that cannot be parsed.
    return chosen
