linear_algebra = dependency('openblas', required: false)
if not linear_algebra.found()
  linear_algebra = [dependency('lapack'), dependency('blas')]
endif

classic = '${prefix}' / get_option('datadir') / 'pykalman900/algorithm900'
back_end = get_option('mpi') ? 'mpi' : 'serial'
parts = back_ends[back_end]
foreach precision, settings : precisions
  name = precision == 'double' ? 'pykalman900' : 'pykalman900-single'
  # Both precisions define the same names, so each library binds its own.
  built = shared_library(
    name,
    parts['sources'], sources['library'], sources[back_end + '_library'],
    c_args: settings['flags'] + parts['flags'] + '-DPK_SYSTEM_BLAS',
    fortran_args: settings['flags'] + parts['flags'] + parts.get('fortran_flags', []),
    dependencies: [parts['dependencies'], linear_algebra],
    link_args: fortran.get_supported_link_arguments('-Wl,-Bsymbolic'),
    link_language: 'fortran',
    soversion: 0,
    install: true,
  )
  modules = 'pykalman900' / precision
  meson.add_install_script(
    'install_module.sh', built.full_path() + '.p', get_option('includedir') / modules,
  )
  import('pkgconfig').generate(
    name: name,
    description: 'Kalman filters for large models, in ' + precision + ' precision',
    libraries: [built, '-Wl,-rpath,${libdir}'],
    subdirs: ['pykalman900', modules],
    extra_cflags: '-I' + classic,  # for the file that parallel.f90 includes
    variables: {'classic': classic},
  )
endforeach

install_headers('pykalman900.h', subdir: 'pykalman900')
install_subdir(
  '../algorithm900', install_dir: get_option('datadir') / 'pykalman900',
  exclude_directories: ['mpi'], exclude_files: ['parallel.f90'],
)
install_data(
  get_option('mpi') ? '../algorithm900/mpi/parallel.f90' : '../algorithm900/parallel.f90',
  install_dir: get_option('datadir') / 'pykalman900/algorithm900',
)
