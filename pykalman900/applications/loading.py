"""From the path of an experiment file to its settings, and the application that runs them."""

from pathlib import Path
from typing import Any

from pykalman900.applications import DEFAULT_KIND, KINDS
from pykalman900.errors import InputError
from pykalman900.experiment.reading import checked_settings, read_content
from pykalman900.experiment.run import Experiment


def load_experiment(path: Path | None) -> Experiment:
    """Read and check the file. With none, the experiment is the built-in twin."""
    if path is None:
        from pykalman900.applications.transport.twin import SETTINGS, SantiagoTwin

        return Experiment(SantiagoTwin, SETTINGS)
    return experiment_of(read_content(path), path)


def experiment_of(content: dict[str, Any], path: Path) -> Experiment:
    """Check the sections of a file. Its paths start beside ``path``, which messages name."""
    model = content.get("model")
    name = model.get("kind", DEFAULT_KIND) if isinstance(model, dict) else DEFAULT_KIND
    if str(name).lower() not in KINDS:
        *others, last = map(repr, KINDS)
        choices = f"{', '.join(others)} or {last}"
        raise InputError(f"{path}: kind under [model] is {name!r}, but it should be {choices}.")
    application = KINDS[name.lower()].application()
    return Experiment(application, checked_settings(content, application.schema, path), path)
