kernel_sources = files(
  'linalg/kinds.F90', 'linalg/status.f90', 'linalg/blas.F90', 'linalg/blas_threads.c',
  'linalg/dense.f90', 'linalg/cholesky.f90', 'linalg/tall_update.f90', 'linalg/tall_sums.f90',
  'linalg/random.f90',
  'models/mixing.f90', 'models/advection.f90', 'models/transport.f90',
  'analysis/whitening.f90', 'analysis/gain.f90', 'analysis/ensemble.f90',
  'analysis/reduction.f90', 'analysis/sampling.f90',
  'filters/hooks.f90', 'filters/exact.f90', 'filters/ekf.f90', 'filters/rrsqrtkf.f90',
  'filters/enkf.f90', 'filters/rrsqrtenkf.f90',
  'api/procedures.f90',
)
kernel_dependencies = [
  dependency('openmp', language: 'fortran'),
  dependency('threads'),
  dependency('dl'),
]
precisions = {
  'single': {'bytes': '4', 'flags': ['-DPK_SINGLE']},
  'double': {'bytes': '8', 'flags': []},
}

subdir(get_option('python') ? 'python' : 'api')
