#!/bin/sh
# A Slurm job array, which needs no scheduler and no connections between jobs. See docs/cluster.md.
#
#     sbatch pipelines/array.sbatch restore /scratch/mosaic.tif /scratch/mosaic.zarr
#     sbatch pipelines/array.sbatch run pipelines/folder.toml
#
# The arguments are those of crfdask, which must be on the PATH. For another number of parts:
#
#     PARTS=40 sbatch --array=1-40 pipelines/array.sbatch ...
#
# To repeat the parts that `crfdask status` names, keep PARTS and give those to --array.

#SBATCH --job-name=crfdask
#SBATCH --array=1-8
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Not SLURM_ARRAY_TASK_COUNT, which is smaller when only some parts are repeated.
exec crfdask "$@" --part "$SLURM_ARRAY_TASK_ID/${PARTS:-8}" --workers "$SLURM_CPUS_PER_TASK"
