"""What a transport run will need of the memory, worked out before anything large is made."""

from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.memory import require_memory
from pykalman900.applications.transport.settings import TransportFilterSettings, TransportSettings
from pykalman900.applications.transport.species import SpeciesGroup
from pykalman900.applications.transport.uncertainty import error_modes
from pykalman900.experiment.methods import filter_sizes


def require_room(
    settings: TransportSettings, group: SpeciesGroup, stations: int, communicator: Communicator
) -> None:
    """Refuse a grid and a filter that cannot fit. ``settings`` has its sizes filled in."""
    model, chosen = settings.model, settings.filter
    layers = model.layers or 1
    cells = (model.nx or 0) * (model.ny or 0) * layers
    n = group.fields * cells
    states = _states_held(chosen, n, layers, error_modes(group, stations))
    has_matrix = chosen.row.holds == "matrix"
    bytes_each = 4 if chosen.precision == "single" and not has_matrix else 8
    size_keys = list(filter_sizes(chosen, modes=1, members=2))
    remedy = "choose another method"
    if size_keys:
        remedy = f"lower {' or '.join(size_keys)} under [filter]"
    require_memory(
        int(states * n * bytes_each * communicator.ranks_on_node / communicator.size),
        f"{chosen.method.upper()} on {cells:,} cells",
        "its covariance" if has_matrix else "its states and their working copies",
        f"Raise cell_km or lower nx, ny or layers under [model], or {remedy}.",
    )


def _states_held(chosen: TransportFilterSettings, n: int, layers: int, noise_modes: int) -> float:
    """The peak, in whole states. The factors are measured, and hold to about a quarter."""
    method = chosen.row
    lag = chosen.lag if chosen.lag and "lag" in method.options else 0
    window = chosen.window if chosen.window and "window" in method.options else 0
    if method.holds == "matrix":
        return n * (20 if method.name == "ukf" else 6 + 3 * lag)
    if method.holds == "background":
        return noise_modes * (5 + 3 * window)
    if method.holds == "modes":  # the hook's copy of the modes, and their sources at the ground
        return 4 * noise_modes + min(chosen.modes or 0, n) * (2 + 8 / layers)
    copies = 7 + 9 * window if "iterations" in method.options else 2 + 2 / layers + lag
    return 4 * noise_modes + (chosen.members or 0) * copies
