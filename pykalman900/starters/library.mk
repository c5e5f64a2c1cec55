# Builds the copy of pykalman900 in library/. With the library installed, use instead
#   $(FC) your sources $(shell pkg-config --cflags --libs pykalman900)
PRECISION ?= double
FFLAGS ?= -O2
LAPACK ?= -llapack -lblas
SCALAPACK ?= -lscalapack-$(if $(findstring mpich,$(shell $(FC) -show 2>/dev/null)),mpich,openmpi)
MPIRUN ?= mpirun
ifeq ($(origin FC),default)
FC = $(if $(PARALLEL),mpifort,gfortran)
endif

# With MPI=yes, `make run` starts RANKS ranks.
PARALLEL = $(filter yes,$(MPI))
RANKS ?= 2
BUILD = build/$(PRECISION)$(if $(PARALLEL),-mpi)
DEFINES = $(if $(filter single,$(PRECISION)),-DPK_SINGLE) $(if $(PARALLEL),-DPK_MPI)
COMPILE = $(FC) $(FFLAGS) -fopenmp -J$(BUILD) $(DEFINES)
LINK = $(BUILD)/libpykalman900.a $(if $(PARALLEL),$(SCALAPACK)) $(LAPACK) -ldl -lpthread

# In the order in which they use each other.
KERNELS = $(addprefix library/, \
    $(addprefix linalg/, kinds.F90 status.f90 blas.f90 dense.f90 cholesky.f90 tall_update.f90 \
        tall_sums.f90 random.f90 inverse_root.f90) \
    $(addprefix parallel/, hook.f90 team.f90) \
    $(if $(PARALLEL),$(addprefix parallel/mpi/, messages.f90 exchange.f90 farm.f90 scalapack.f90 \
        pivoting.f90 algebra.f90)) \
    parallel/forming.F90 \
    $(addprefix analysis/, whitening.f90 gain.f90 crowded.f90 reduction.f90 ensemble.f90 \
        sampling.f90 inflation.f90 localization.f90 local.f90 scheme.f90) \
    $(addprefix filters/, hooks.f90 exact.f90 ekf.f90 rrsqrtkf.f90 enkf.f90 rrsqrtenkf.f90) \
    $(addprefix api/, procedures.f90 arguments.f90 schemes.f90 covariance.f90 state_filters.f90 \
        ensemble_filters.f90 statistics.f90 ranks.f90 pykalman900.f90 flat.f90))

.PHONY: run clean
run: $(BUILD)/main
	$(if $(PARALLEL),$(MPIRUN) -n $(RANKS)) $(BUILD)/main

clean:
	rm -rf build

$(BUILD)/libpykalman900.a: $(KERNELS)
	mkdir -p $(BUILD)
	@echo "Compiling the library"
	@$(foreach file,$^,$(COMPILE) -c $(file) -o $(BUILD)/$(notdir $(basename $(file))).o &&) true
	$(CC) -O2 -DPK_SYSTEM_BLAS -c library/linalg/blas_threads.c -o $(BUILD)/blas_threads.o
	$(CC) -O3 $(DEFINES) -c library/linalg/panel_product.c -o $(BUILD)/panel_product.o
	$(AR) rcs $@ $(BUILD)/*.o

$(BUILD)/main: $(SOURCES) $(BUILD)/libpykalman900.a
	$(COMPILE) $(SOURCES) $(LINK) -o $@
