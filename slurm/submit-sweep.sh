#!/usr/bin/env bash
# Submit a sweep as a job array, and after it the job that collects the results. Prints both job ids.
#   slurm/submit-sweep.sh CASE OUT --vary KEY=A,B,C [options of `stochplan sweep`]
# RANKS sets the ranks of each point. Give sbatch more through its SBATCH_* variables.
set -euo pipefail

here=$(dirname "$0")
points=$(stochplan sweep "${1:?give the case}" --out "${2:?give the folder for the results}" --count "${@:3}")
array=$(sbatch --parsable --array="0-$((points - 1))" --ntasks="${RANKS:-1}" "$here/sweep.sbatch" "$@")
echo "${array%%;*}"
sbatch --parsable --dependency="afterany:${array%%;*}" "$here/collect.sbatch" "$@"
