# Add your model's files before model.f90.
SOURCES = model.f90

# One copy of the model runs for each member.
MPI = yes
RANKS ?= 8
export OMP_NUM_THREADS ?= 1

include library/library.mk
