"""What a black-box model's restart files say of the place and the time of its fields."""

import contextlib
from collections.abc import Iterator

from pykalman900._runtime.warnings import warn
from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.errors import ApproximationWarning
from pykalman900.grids.catalogue import Catalogue, stated_units
from pykalman900.grids.model_file import ModelFile
from pykalman900.grids.records import utc_moment


@contextlib.contextmanager
def catalogue_of(model: BlackBoxModel, settings: BlackBoxSettings) -> Iterator[Catalogue]:
    """Open the template's NetCDF restarts for a block."""
    chosen, templates = settings.model, model.templates
    files: dict[str, ModelFile] = {}
    with contextlib.ExitStack() as stack:
        for restart, path in model.restart_files():
            if restart.format == "netcdf":
                file = stack.enter_context(ModelFile.open(path, chosen.surface))
                files |= dict.fromkeys(restart.variables, file)
        layouts = {name: own.layout for name, own in templates.items()}
        units = {name: own.unit for name, own in templates.items()}
        units |= {name: file.unit(name) for name, file in files.items()}
        yield Catalogue(layouts, stated_units(units, chosen.units), files, chosen.variables or {})


def has_date(catalogue: Catalogue, settings: BlackBoxSettings) -> bool:
    """Say whether a restart states its time, and warn if the period starts at another."""
    for name in catalogue.files:
        records, start = catalogue.records(name), settings.period.start
        if records is not None and records.are_dated and len(records.times) == 1:
            if start is not None and records.times[0] != utc_moment(start):
                warn(
                    f"{catalogue.files[name].path} has {records.span()}, but start under [period] "
                    f"is {start.isoformat()}, and the readings go by that. Mend one of them.",
                    ApproximationWarning,
                )
            return True
    return False
