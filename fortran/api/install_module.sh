#!/bin/sh
# Meson does not install Fortran module files. Arguments: the build folder, and the include folder.
set -eu
case "$2" in
    /*) target="${DESTDIR:-}$2" ;;
    *) target="$MESON_INSTALL_DESTDIR_PREFIX/$2" ;;
esac
mkdir -p "$target"
cp "$1"/*.mod "$target"
