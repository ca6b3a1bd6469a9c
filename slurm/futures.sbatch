#!/usr/bin/env bash
# Time each method on `example:adaptive` with 3, 9 and 27 futures, on all of the job's ranks, and write OUT/futures.csv.
#   sbatch --ntasks=27 slurm/futures.sbatch OUT [SECONDS for each run] [options of `stochplan plan`]
# FUTURES and METHODS narrow the grid. Submit it again to go on: what is in the table is skipped.
#SBATCH --job-name=stochplan-futures
#SBATCH --ntasks=2
#SBATCH --time=05:00:00

out=${1:?give the folder for the results} limit=${2:-1800}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
declare -A branching=([3]="[3,1,1]" [9]="[3,3,1]" [27]="[9,3,1]")

mkdir -p "$out"
[[ -f $out/futures.csv ]] || echo "futures,method,ranks,status,seconds,gap,seconds_by_rank" >"$out/futures.csv"
for futures in ${FUTURES:-3 9 27}; do
  for method in ${METHODS:-ph benders ef}; do
    grep -q "^$futures,$method," "$out/futures.csv" && continue
    srun --mpi="${STOCHPLAN_SRUN_MPI:-pmi2}" --kill-on-bad-exit \
      stochplan plan example:adaptive --out "$out/$futures-$method" --overwrite --method "$method" \
      --time-limit "$limit" --set "growth.branching=${branching[$futures]:?FUTURES takes 3, 9 and 27}" "${@:3}"
    code=$?
    ((code == 0 || code == 3)) || exit $code  # 3 is a run that its limit stopped
    python3 - "$out/$futures-$method/result.json" "$futures" >>"$out/futures.csv" <<'END'
import json, sys
r = json.load(open(sys.argv[1]))
by_rank = " ".join(map(str, r["seconds_by_rank"]))
print(sys.argv[2], r["method"], r["ranks"], r["status"], r["seconds"]["total"], r["gap"], by_rank, sep=",")
END
  done
done
