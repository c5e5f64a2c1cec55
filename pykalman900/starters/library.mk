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
COMPILE_C = $(CC) -O3 -DPK_SYSTEM_BLAS $(DEFINES)
OBJECT = $(BUILD)/$(notdir $(basename $(file))).o
LINK = $(BUILD)/libpykalman900.a $(if $(PARALLEL),$(SCALAPACK)) $(LAPACK) -ldl -lpthread

GROUPS = kernel|library$(if $(PARALLEL),|mpi)
LISTED = $(addprefix library/,$(shell sed -nE 's/^($(GROUPS)) //p' library/sources.txt))

.PHONY: run clean
run: $(BUILD)/main
	$(if $(PARALLEL),$(MPIRUN) -n $(RANKS)) $(BUILD)/main

clean:
	rm -rf build

$(BUILD)/libpykalman900.a: $(LISTED)
	mkdir -p $(BUILD)
	@echo "Compiling the library"
	@$(foreach file,$(filter-out %.c,$^),$(COMPILE) -c $(file) -o $(OBJECT) &&) true
	@$(foreach file,$(filter %.c,$^),$(COMPILE_C) -c $(file) -o $(OBJECT) &&) true
	$(AR) rcs $@ $(BUILD)/*.o

$(BUILD)/main: $(SOURCES) $(BUILD)/libpykalman900.a
	$(COMPILE) $(SOURCES) $(LINK) -o $@
