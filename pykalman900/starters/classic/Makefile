# The classic modules are compiled against your three, so the order matters.
CLASSIC = library/algorithm900
SOURCES = $(addprefix $(CLASSIC)/, precision.f90 tools.f90 $(if $(filter yes,$(MPI)),mpi/)parallel.f90 \
        failure.f90 random.f90) \
    initialize.f90 model.f90 observations.f90 \
    $(addprefix $(CLASSIC)/, hooks.f90 ekf.f90 enkf.f90 rrsqrtkf.f90 rrsqrtenkf.f90) \
    main.f90

include library/library.mk
