project(
  'pykalman900', 'c', 'fortran',
  version: '0.3.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11', 'warning_level=1'],
)

fortran = meson.get_compiler('fortran')
# Without traps, the branches of the limiter become vector selects. Results do not change.
add_project_arguments(
  fortran.get_supported_arguments(
    '-fno-trapping-math', '-Wno-maybe-uninitialized', '-Wno-uninitialized',
    '-Wno-unused-dummy-argument',
  ),
  language: 'fortran',
)
if get_option('native')
  add_project_arguments(fortran.first_supported_argument('-march=native', '-mcpu=native'), language: ['c', 'fortran'])
endif

subdir('fortran')
