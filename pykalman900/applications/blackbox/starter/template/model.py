"""A stand-in for your executable. It knows its own files, and nothing of the filter."""

from pathlib import Path

print(Path("model.nml").read_text())
restart = Path("restart.txt")
title, *rows = restart.read_text().splitlines()
cells = [float(row) for row in rows]
moved = [0.1 * cell + 0.9 * cells[i - 1] for i, cell in enumerate(cells)]
restart.write_text("\n".join([title, *map(repr, moved)]) + "\n")
