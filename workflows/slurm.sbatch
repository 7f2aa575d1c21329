#!/bin/bash
# A Slurm job on one node that goes on after its time limit.
# Submit it with: sbatch slurm.sbatch recipe.toml "scans/*.txrm" -o results/
#SBATCH --job-name=hyperspec
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@60
#SBATCH --open-mode=append

# The job inherits your environment, so activate the one with hyperspec before you submit.
hyperspec run "$@" --workers "${SLURM_CPUS_PER_TASK:-1}" &
run=$!

# A minute before the limit: stop, and queue this job again. It goes on from the finished parts.
trap 'kill -TERM "$run"; wait "$run"; scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait "$run"
