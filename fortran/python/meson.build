python = import('python').find_installation(pure: false)
numpy_folders = run_command(
  python, '-c', 'import numpy, numpy.f2py; print(numpy.get_include()); print(numpy.f2py.get_include())',
  check: true,
).stdout().strip().split('\n')

python.extension_module(
  '_guard', 'guard.c', 'calling.c',
  c_args: ['-I' + numpy_folders[0], '-DPK_VERSION="@0@"'.format(meson.project_version())],
  install: true, subdir: 'pykalman900',
)

# MPI has extensions of its own, so that serial runs never load it.
# A portable build for x86-64 also has one for each wider instruction set. The import picks.
builds = {}
foreach back_end, parts : back_ends
  suffix = back_end == 'mpi' ? '_mpi' : ''
  builds += {suffix: parts + {'instructions': []}}
  if host_machine.cpu_family() == 'x86_64' and not get_option('native')
    avx2 = ['-mavx2', '-mfma']
    sets = {'avx2': avx2, 'avx512': avx2 + ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw']}
    foreach set : get_option('dispatch')
      if fortran.has_multi_arguments(sets[set])
        builds += {suffix + '_' + set: parts + {'instructions': sets[set]}}
      endif
    endforeach
  endif
endforeach

foreach suffix, parts : builds
  foreach precision, settings : precisions
    name = '_core_' + precision + suffix
    flags = settings['flags'] + parts['flags'] + parts['instructions']
    signatures = custom_target(
      input: 'signatures.py', output: name + '.pyf',
      command: [python, '@INPUT@', name, settings['bytes'], '@OUTPUT@'],
    )
    wrapper = custom_target(
      input: signatures, output: name + 'module.c',
      command: [python, '-m', 'numpy.f2py', '@INPUT@', '--quiet', '--build-dir', '@OUTDIR@'],
    )
    # All extensions define the same names, so each extension shows only its entry point.
    exports = configure_file(
      input: host_machine.system() == 'darwin' ? 'exports.darwin.in' : 'exports.map.in',
      output: name + '.exports', configuration: {'name': name},
    )
    flag = host_machine.system() == 'darwin' ? '-exported_symbols_list,' : '--version-script='
    python.extension_module(
      name,
      parts['sources'], sources['python'], wrapper, numpy_folders[1] / 'fortranobject.c',
      c_args: [
        '-I' + numpy_folders[0], '-I' + numpy_folders[1], '-w',
        '-DF2PY_THREAD_LOCAL_DECL=_Thread_local', flags,
      ],
      fortran_args: flags + parts.get('fortran_flags', []),
      dependencies: parts['dependencies'],
      link_args: '-Wl,' + flag + meson.current_build_dir() / name + '.exports',
      link_language: 'fortran',
      install: true, subdir: 'pykalman900',
    )
  endforeach
endforeach

# `pykalman900 init` gives Fortran users the library's sources.
install_subdir(
  meson.project_source_root() / 'fortran',
  install_dir: python.get_install_dir() / 'pykalman900', install_tag: 'python-runtime',
  exclude_directories: ['python'],
)
package = meson.project_source_root() / 'pykalman900'
caches = run_command(
  python, '-c', '''import os, sys
for folder, _, _ in os.walk(sys.argv[1]):
    print(os.path.relpath(os.path.join(folder, "__pycache__"), sys.argv[1]))''',
  package, check: true,
).stdout().strip().split('\n')
install_subdir(
  package, install_dir: python.get_install_dir(), install_tag: 'python-runtime',
  exclude_directories: caches,
)
