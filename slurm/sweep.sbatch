#!/usr/bin/env bash
# One point of a sweep in each task of a job array. submit-sweep.sh sizes the array and collects the results.
#   sbatch --array=0-2 slurm/sweep.sbatch CASE OUT --vary scenarios.count=10,40,200 [options of `stochplan sweep`]
#SBATCH --job-name=stochplan-sweep
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append

case=${1:?give the case} out=${2:?give the folder for the results}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# Outside an array, one job works through all points.
srun --mpi="${STOCHPLAN_SRUN_MPI:-pmi2}" --kill-on-bad-exit \
  stochplan sweep "$case" --out "$out" ${SLURM_ARRAY_TASK_ID:+--index "$SLURM_ARRAY_TASK_ID"} "${@:3}" &
step=$!
trap 'signalled=yes; kill -USR1 $step' USR1
wait $step
code=$?
if [[ $signalled ]]; then
  wait $step
  code=$?
  task=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
  ((code == 0 || code == 4)) || scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit $code
