#!/bin/bash
# For clusters whose nodes reach no Prefect server. With qmcmd on the PATH:
#   sbatch --ntasks 8 --time 4:00:00 deploy/run.sbatch md cell.xyz --steps 5000 --output long-run
# Before the wall time the run saves, and the job queues itself again, up to QMCMD_CONTINUATIONS times.
#SBATCH --job-name=qmcmd
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# Without --ntasks: a rank for each GPU, or else for each CPU of the first node, on every node.
per_node=${SLURM_NTASKS_PER_NODE:-${SLURM_GPUS_ON_NODE:-$((${SLURM_CPUS_ON_NODE:-1} / ${SLURM_CPUS_PER_TASK:-1}))}}
if [ -z "${SLURM_NTASKS:-}" ]; then
    export SLURM_NTASKS_PER_NODE=$per_node SLURM_OVERCOMMIT=1
fi
qmcmd "$@" --ranks "${SLURM_NTASKS:-$((per_node * ${SLURM_JOB_NUM_NODES:-1}))}" &
driver=$!
warned=false
trap 'warned=true; kill -TERM "$driver"' USR1
wait "$driver"
status=$?
"$warned" || exit "$status"

# The signal ended the first wait; this one lasts until the checkpoint is saved.
wait "$driver" && exit 0
if (( ${SLURM_RESTART_COUNT:-0} < ${QMCMD_CONTINUATIONS:-50} )); then
    scontrol requeue "$SLURM_JOB_ID"
else
    echo "The run has used its continuations. Submit it again to go on." >&2
    exit 1
fi
