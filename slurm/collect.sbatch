#!/usr/bin/env bash
# Write sweep.csv and report.html from the points of a sweep. Give it the sweep's own arguments.
#   sbatch --dependency=afterany:JOB slurm/collect.sbatch CASE OUT --vary scenarios.count=10,40,200
#SBATCH --job-name=stochplan-collect
#SBATCH --ntasks=1
#SBATCH --time=00:10:00

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
stochplan sweep "${1:?give the case}" --out "${2:?give the folder of the sweep}" --collect "${@:3}"
