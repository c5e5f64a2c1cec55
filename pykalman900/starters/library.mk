# Builds the copy of pykalman900 in library/. With the library installed, use instead
#   $(FC) your sources $(shell pkg-config --cflags --libs pykalman900)
PRECISION ?= double
FFLAGS ?= -O2
LAPACK ?= -llapack -lblas
MPI_NAME = $(if $(findstring mpich,$(shell $(FC) -show 2>/dev/null)),mpich,openmpi)
SCALAPACK ?= -lscalapack-$(MPI_NAME)
# The launcher that belongs to the compiler: mpirun.mpich for mpifort.mpich.
MPIRUN ?= mpirun$(suffix $(filter mpif%,$(notdir $(FC))))
ifeq ($(origin FC),default)
FC = $(if $(PARALLEL),mpifort,gfortran)
endif

# With MPI=yes, `make run` starts RANKS ranks.
PARALLEL = $(filter yes,$(MPI))
RANKS ?= 2
# Open MPI 4 and 5 would refuse to start more ranks than there are cores.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
BUILD = build/$(PRECISION)$(if $(PARALLEL),-mpi)

# The first of these flags with which the compiler builds a small program, if there is one.
accepted = $(shell mkdir -p $(BUILD) && cd $(BUILD) \
    && printf '%s\n' '!$$omp parallel' '!$$omp end parallel' end > probe.f90 \
    && for flag in $(1); do $(FC) $$flag probe.f90 -o probe > probe.log 2>&1 \
    && ! test -s probe.log && echo $$flag && break; done; rm -f probe probe.*)
# OPENMP= builds without threads.
ifeq ($(origin OPENMP),undefined)
OPENMP := $(call accepted,-fopenmp -qopenmp -mp)
endif
ifeq ($(origin MODULES),undefined)
MODULES := $(if $(call accepted,-J.),-J,-module )$(BUILD)
endif
# Old programs pass buffers of several types to one routine of MPI, and with MPICH so do we.
LENIENT := $(call accepted,-fallow-argument-mismatch)

DEFINES = $(if $(filter single,$(PRECISION)),-DPK_SINGLE) $(if $(PARALLEL),-DPK_MPI)
INCLUDES = -I$(BUILD) $(addprefix -I,$(wildcard library/algorithm900))
COMPILE = $(FC) $(FFLAGS) $(OPENMP) $(LENIENT) $(MODULES) $(INCLUDES) $(DEFINES)
COMPILE_C = $(CC) -O3 -DPK_SYSTEM_BLAS $(DEFINES)
OBJECT = $(BUILD)/$(subst /,-,$(basename $(file))).o
LINK = $(BUILD)/libpykalman900.a $(if $(PARALLEL),$(SCALAPACK)) $(LAPACK) -ldl -lpthread

GROUPS = kernel|library|$(if $(PARALLEL),mpi|mpi_library,serial_library)
LISTED = $(addprefix library/,$(shell sed -nE 's/^($(GROUPS)) //p' library/sources.txt))

.PHONY: run clean always
run: $(BUILD)/main
	$(if $(PARALLEL),$(MPIRUN) -n $(RANKS)) $(BUILD)/main

clean:
	rm -rf build

# It changes with the compiler or its flags, and all is then built again.
$(BUILD)/flags: always
	@mkdir -p $(BUILD)
	@echo '$(COMPILE) $(COMPILE_C)' | cmp -s - $@ || echo '$(COMPILE) $(COMPILE_C)' > $@

$(BUILD)/libpykalman900.a: $(LISTED) $(BUILD)/flags
	@echo "Compiling the library"
	@rm -f $@ $(BUILD)/*.o $(BUILD)/*.mod
	@$(foreach file,$(filter-out %.c,$(LISTED)),$(COMPILE) -w -c $(file) -o $(OBJECT) &&) true
	@$(foreach file,$(filter %.c,$(LISTED)),$(COMPILE_C) -c $(file) -o $(OBJECT) &&) true
	@$(AR) rcs $@ $(BUILD)/*.o

$(BUILD)/main: $(SOURCES) $(BUILD)/libpykalman900.a
	$(COMPILE) $(SOURCES) $(LINK) -o $@
