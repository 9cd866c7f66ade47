"""Run a distkde command on SLURM workers that come and go with the work.

python launch.py --interface ib0 --max-jobs 50 -- run tiles/ -o survey.zarr
"""

import argparse
import getpass
import runpy
import shlex
import subprocess
import sys
import threading
from pathlib import Path

from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Client, Status

SECONDS_BETWEEN_CHECKS = 15


class WorkerJob(SLURMJob):
    async def start(self) -> None:
        """A submission that is refused, say over a limit, counts as a job that ended at once."""
        try:
            await super().start()
        except RuntimeError as error:
            print(f"A worker job was refused, and will be tried again: {error}", file=sys.stderr)
            self.status = Status.running

    async def close(self) -> None:
        """Dask's own stays "running", so closing the cluster fails unless it was freed by then."""
        await super().close()
        self.status = Status.closed


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--interface", default="lo", help="the nodes' own network, such as ib0 (default: loopback)"
    )
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--max-jobs", type=int, default=10)
    parser.add_argument("--cores", type=int, default=4, help="per job; each runs one worker")
    parser.add_argument("--memory", default="8GB", help="per job")
    parser.add_argument("--minutes", type=int, default=60, help="each job's time limit")
    parser.add_argument(
        "--folder", type=Path, default=Path("distkde-jobs"), help="shared, for logs and keys"
    )
    parser.add_argument("command", nargs="+", help="after --, the arguments of distkde")
    return parser.parse_args()


def make_cluster(flags: argparse.Namespace) -> SLURMCluster:
    flags.folder.mkdir(mode=0o700, exist_ok=True)
    return SLURMCluster(
        job_cls=WorkerJob,
        queue=flags.partition,
        account=flags.account,
        cores=flags.cores,
        processes=flags.cores,
        memory=flags.memory,
        walltime=str(flags.minutes),
        job_name="distkde-worker",
        interface=flags.interface,
        # Other users share this network, so connections need this job's throwaway certificate.
        security=True,
        shared_temp_directory=str(flags.folder.resolve()),
        log_directory=str(flags.folder.resolve()),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        # A node unlike the one that installed distkde compiles once, before its workers start.
        job_script_prologue=[f"{shlex.quote(sys.executable)} -m distkde compile"],
        worker_extra_args=[
            # Workers leave in good order before the time limit, and not all at once.
            f"--lifetime={flags.minutes * 51}s",
            f"--lifetime-stagger={flags.minutes * 4}s",
            "--dashboard-address=127.0.0.1:0",
        ],
    )


def replace_ended_jobs(cluster: SLURMCluster, stopped: threading.Event) -> None:
    """Forget the jobs that have left the queue, so that adaptive scaling submits new ones.

    Dask notices neither the end of a job of several workers, nor one that fails before it connects.
    """
    # Without --all, the jobs in a hidden partition would seem to have ended.
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    while not stopped.wait(SECONDS_BETWEEN_CHECKS):
        submitted = {name: job.job_id for name, job in list(cluster.workers.items())}
        queue = subprocess.run(command, capture_output=True, text=True)
        ended = [name for name, job in submitted.items() if job not in queue.stdout.split()]
        if ended and queue.returncode == 0:
            if ids := [submitted[name] for name in ended if submitted[name]]:
                print(f"Worker jobs ended: {', '.join(ids)}", file=sys.stderr)
            cluster.sync(cluster.scale_down, ended)


def main() -> None:
    flags = parse_arguments()
    with make_cluster(flags) as cluster, Client(cluster) as client:
        # Workers idle briefly between stages, and should not be given back then.
        cluster.adapt(minimum_jobs=1, maximum_jobs=flags.max_jobs, interval="2s", wait_count=30)
        print(f"Dashboard: {client.dashboard_link}", file=sys.stderr, flush=True)
        sys.argv = ["distkde", *flags.command]
        stopped = threading.Event()
        watcher = threading.Thread(target=replace_ended_jobs, args=(cluster, stopped))
        watcher.start()
        try:
            runpy.run_module("distkde", run_name="__main__")
        finally:
            stopped.set()
            watcher.join()


if __name__ == "__main__":
    main()
