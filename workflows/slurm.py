"""Run a recipe over many inputs on Slurm nodes, through dask-jobqueue.

    python slurm.py recipe.toml "scans/*.txrm" -o results/ --jobs 10 --queue short

This process is the scheduler, so start it where the nodes can reach it. Run it again to go on after an
interruption.
"""

import argparse
import os
import sys

from distributed import Client

import hyperspec
from hyperspec.errors import import_extra


def parse(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recipe")
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("-o", "--output", required=True, help="a folder that all nodes see")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="16GB", help="of each job")
    parser.add_argument("--walltime", default="01:00:00", help="of each job; those that end are replaced")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--host", help="this machine's address in the nodes' network")
    parser.add_argument("--worker-arg", action="append", default=[], help="a further option of `dask worker`")
    parser.add_argument("--overwrite", action="store_true")
    return parser.parse_args(arguments)


def slurm_cluster(options):
    jobqueue = import_extra("dask_jobqueue", "cluster", "Running on Slurm")
    os.makedirs("slurm-logs", exist_ok=True)
    return jobqueue.SLURMCluster(
        cores=options.cores,
        processes=max(options.cores // 4, 1),
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        log_directory="slurm-logs",
        worker_extra_args=["--no-dashboard", *options.worker_arg],
        security=True,  # TLS with keys made for this run: whoever reaches a scheduler can run code on it
        shared_temp_directory="slurm-logs",
        scheduler_options={"host": options.host, "dashboard_address": "127.0.0.1:0"},
    )


def main():
    options = parse()
    with slurm_cluster(options) as cluster, Client(cluster):
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        print(f"Waiting for the queue. Dashboard: {cluster.dashboard_link}", flush=True)
        table = hyperspec.run_many(
            options.recipe,
            options.inputs,
            options.output,
            overwrite=options.overwrite,
            on_result=lambda row: print(f"{row['output']}: {row['status']}. {row['message']}", flush=True),
        )
    return int((table["status"] == "failed").any())


if __name__ == "__main__":
    try:
        sys.exit(main())
    except hyperspec.HyperspecError as error:
        sys.exit(f"Error: {error}")
