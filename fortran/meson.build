sources = {}
foreach line : import('fs').read('sources.txt').split('\n')
  words = line.split()
  if words.length() > 0 and not line.startswith('#')
    sources += {words[0]: sources.get(words[0], []) + files(words[1])}
  endif
endforeach

precisions = {
  'single': {'bytes': '4', 'flags': ['-DPK_SINGLE']},
  'double': {'bytes': '8', 'flags': []},
}

openmp = dependency('openmp', language: 'fortran', required: get_option('openmp'))
if not openmp.found()
  warning('There is no OpenMP, so the kernels will run on one thread.')
endif
threads = [openmp, dependency('threads'), dependency('dl')]
back_ends = {'serial': {'sources': sources['kernel'], 'flags': [], 'dependencies': threads}}
if get_option('mpi')
  advice = 'On Debian: apt-get install openmpi-bin libopenmpi-dev libscalapack-openmpi-dev'
  # Meson takes the newest MPI that it finds, even if MPIFC names another. So that one is asked
  # directly. Its name is noted, since a later reconfiguration may lack the variable.
  named = run_command(
    'sh', '-c', '[ -z "$MPIFC" ] || printf %s "$MPIFC" > "$0"; [ ! -f "$0" ] || cat "$0"',
    meson.project_build_root() / 'mpifc.txt', check: true,
  ).stdout()
  if named == ''
    mpi = dependency('mpi', language: 'fortran', not_found_message: advice)
  else
    compiling = []
    linking = []
    foreach flag : run_command(named, '-show', check: true).stdout().split()
      if flag.startswith('-I') or flag == '-pthread'
        compiling += flag
      endif
      if flag.startswith('-L') or flag.startswith('-l') or flag.startswith('-Wl,')
        linking += flag
      endif
    endforeach
    mpi = declare_dependency(compile_args: compiling, link_args: linking)
  endif
  is_open_mpi = fortran.compiles(
    'use mpi; implicit none; print *, ompi_major_version; end',
    dependencies: mpi, name: 'Open MPI',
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
      'sources': sources['kernel'] + sources['mpi'],
      'flags': ['-DPK_MPI'],
      'fortran_flags': any_buffer,
      'dependencies': [threads, mpi, scalapack],
    },
  }
endif

subdir(get_option('python') ? 'python' : 'api')
