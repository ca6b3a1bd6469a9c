#!/usr/bin/env bash
# Time one case on 1, 2, 4, ... of the job's ranks, and write OUT/scaling.csv.
# Strong scaling keeps the scenario count; weak scaling takes it for each rank.
#   sbatch --ntasks=64 slurm/scaling.sbatch CASE OUT strong|weak SCENARIOS [options of `stochplan plan`]
#SBATCH --job-name=stochplan-scaling
#SBATCH --ntasks=2
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append

case=${1:?give the case} out=${2:?give the folder for the results} kind=${3:-strong} scenarios=${4:-200}
[[ $kind == strong || $kind == weak ]] || { echo "the third argument is strong or weak" >&2; exit 2; }
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
too_slow=$out/too-slow-in-job-$SLURM_JOB_ID.txt

# A resumed run has no honest time, so a requeued job repeats the size that it was at. A size that had the job's
# whole time is given up instead. So each requeue follows a size that is done or given up, and they come to an end.
out_of_time() {
  if [[ $running && ! $has_finished_one ]]; then
    echo "$running" >>"$too_slow"
    echo "$running ranks do not finish within the time limit. Raise --time, or take fewer scenarios." >&2
    ((2 * running <= SLURM_NTASKS)) || exit 3
  fi
  scontrol requeue "$SLURM_JOB_ID"
  exit 3
}
running= has_finished_one=
trap out_of_time USR1

mkdir -p "$out"
[[ -f $out/scaling.csv ]] || echo "ranks,scenarios,seconds,solve_seconds,parallel_seconds,cost,gap" >"$out/scaling.csv"
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
  grep -q "^$ranks," "$out/scaling.csv" && continue
  grep -qsx "$ranks" "$too_slow" && continue
  running=$ranks
  [[ $kind == weak ]] && count=$((scenarios * ranks)) || count=$scenarios
  srun --mpi="${STOCHPLAN_SRUN_MPI:-pmi2}" --kill-on-bad-exit --ntasks=$ranks \
    stochplan plan "$case" --out "$out/ranks-$ranks" --scenarios "$count" --overwrite "${@:5}" &
  wait $! || exit
  has_finished_one=yes
  python3 - "$out/ranks-$ranks/result.json" >>"$out/scaling.csv" <<'END'
import json, sys
r = json.load(open(sys.argv[1]))
seconds = r["seconds"]["total"], r["seconds"]["solve"], r["parallel_seconds"]
print(r["ranks"], r["scenarios"], *seconds, r["cost"], r["gap"], sep=",")
END
done
[[ ! -f $too_slow ]] || exit 3
