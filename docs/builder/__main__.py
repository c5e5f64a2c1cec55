"""Run the tutorials, write the reference, and have Sphinx build the site."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from builder import ROOT, reference, sources, tutorials

_MARK = "searchindex.js"  # by which a folder is known to hold an earlier site


def main() -> int:
    """Return the exit code. Any warning of Sphinx is an error."""
    parser = argparse.ArgumentParser(prog="scripts/docs", description=__doc__)
    about = "the folder for the site; default: build/site"
    parser.add_argument("--output", type=Path, default=ROOT / "build/site", help=about)
    about = "also renew the reference pages and the tutorials' figures in docs/"
    parser.add_argument("--update", action="store_true", help=about)
    options = parser.parse_args()
    site = options.output.resolve()
    if site.exists() and not (site / _MARK).exists() and (site.is_file() or any(site.iterdir())):
        parser.error(f"{site} holds something else than a site. Choose another --output.")

    if options.update:
        reference.write_pages(ROOT / "docs/reference")
    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(scratch, "source"), Path(scratch, "site")
        try:
            figures = tutorials.follow_all(Path(scratch, "work"))
        except tutorials.TutorialError as error:
            print(error, file=sys.stderr)
            return 1
        sources.stage(source, figures)
        if options.update:
            for figure in figures:
                shutil.copy(figure, ROOT / "docs/tutorials")

        print("Building the site.", flush=True)
        folders = ["-c", Path(__file__).parent, "-d", Path(scratch, "trees"), source, built]
        code = build_main(["--fail-on-warning", "--quiet", *map(str, folders)])
        if code != 0:
            return code
        shutil.rmtree(site, ignore_errors=True)
        shutil.move(built, site)
    print(f"Open {site / 'index.html'}")
    return 0


sys.exit(main())
