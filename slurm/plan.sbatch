#!/usr/bin/env bash
# One plan on many ranks. Before the time limit it saves its state, requeues itself and resumes.
#   sbatch --ntasks=32 slurm/plan.sbatch CASE OUT [options of `stochplan plan`]
#SBATCH --job-name=stochplan
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append

case=${1:?give the case} out=${2:?give the folder for the results}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# pmi2 suits the bundled MPICH. Set STOCHPLAN_SRUN_MPI=pmix for Open MPI.
srun --mpi="${STOCHPLAN_SRUN_MPI:-pmi2}" --kill-on-bad-exit stochplan plan "$case" --out "$out" --resume "${@:3}" &
step=$!
trap 'signalled=yes; kill -USR1 $step' USR1  # srun hands the signal to every rank
wait $step
code=$?
if [[ $signalled ]]; then
  wait $step  # the signal ended the first wait, not the step
  code=$?
  ((code == 0 || code == 4)) || scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
