#!/bin/bash
# The client and the scheduler, as a job that is safe to requeue. Submit it from this folder, in an
# environment that has distkde[slurm], or set DISTKDE_LAUNCH to the path of launch.py:
#
#   sbatch job.sbatch --interface ib0 --max-jobs 50 -- run /data/tiles -o /data/survey.zarr
#
#SBATCH --job-name=distkde
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -u

python "${DISTKDE_LAUNCH:-launch.py}" "$@" &
client=$!

# Near the time limit, stop and join the queue again. The next start resumes from the store.
trap 'kill "$client"; wait "$client" || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
trap 'kill "$client"; wait "$client"; exit' TERM
wait "$client"
