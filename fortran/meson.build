kernel_sources = files(
  'linalg/kinds.F90', 'linalg/status.f90', 'linalg/blas.f90', 'linalg/blas_threads.c',
  'linalg/dense.f90', 'linalg/cholesky.f90', 'linalg/tall_update.f90', 'linalg/tall_sums.f90',
  'linalg/random.f90', 'linalg/inverse_root.f90', 'linalg/panel_product.c',
  'parallel/hook.f90', 'parallel/team.f90', 'parallel/forming.F90',
  'analysis/whitening.f90', 'analysis/gain.f90', 'analysis/crowded.f90', 'analysis/ensemble.f90',
  'analysis/reduction.f90', 'analysis/sampling.f90', 'analysis/inflation.f90',
  'analysis/localization.f90', 'analysis/local.f90', 'analysis/scheme.f90',
  'filters/hooks.f90', 'filters/exact.f90', 'filters/ekf.f90', 'filters/rrsqrtkf.f90',
  'filters/enkf.f90', 'filters/rrsqrtenkf.f90',
  'api/procedures.f90',
)
model_sources = files(
  'models/mixing.f90', 'models/advection.f90', 'models/chemistry.f90', 'models/transport.f90',
  'models/transport_adjoint.f90', 'models/lorenz.f90', 'models/runoff.f90', 'filters/penkf.f90',
)
precisions = {
  'single': {'bytes': '4', 'flags': ['-DPK_SINGLE']},
  'double': {'bytes': '8', 'flags': []},
}

threads = [dependency('openmp', language: 'fortran'), dependency('threads'), dependency('dl')]
back_ends = {'serial': {'sources': kernel_sources, 'flags': [], 'dependencies': threads}}
if get_option('mpi')
  advice = 'On Debian: apt-get install openmpi-bin libopenmpi-dev libscalapack-openmpi-dev'
  mpi = dependency('mpi', language: 'fortran', not_found_message: advice)
  is_open_mpi = fortran.compiles(
    'use mpi; print *, ompi_major_version; end', dependencies: mpi, name: 'Open MPI',
  )
  if is_open_mpi
    scalapack = dependency('scalapack-openmpi', 'scalapack', not_found_message: advice)
  else
    # Debian's pkg-config file of this library would bring in the default MPI, which is another.
    scalapack = fortran.find_library('scalapack-mpich', required: false)
    scalapack = scalapack.found() ? scalapack : dependency('scalapack')
  endif
  # Without declarations, one routine is called with buffers of several types.
  any_buffer = is_open_mpi ? [] : fortran.get_supported_arguments('-fallow-argument-mismatch')
  back_ends += {
    'mpi': {
      'sources': kernel_sources + files(
        'parallel/mpi/messages.f90', 'parallel/mpi/exchange.f90', 'parallel/mpi/farm.f90',
        'parallel/mpi/scalapack.f90', 'parallel/mpi/pivoting.f90', 'parallel/mpi/algebra.f90',
      ),
      'flags': ['-DPK_MPI'],
      'fortran_flags': any_buffer,
      'dependencies': [threads, mpi, scalapack],
    },
  }
endif

subdir(get_option('python') ? 'python' : 'api')
