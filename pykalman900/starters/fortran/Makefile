# Add your model's files before main.f90.
SOURCES = main.f90

include library/library.mk
