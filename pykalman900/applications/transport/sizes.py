"""What a transport run will need of the memory, worked out before anything large is made."""

from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.memory import require_memory
from pykalman900.applications.transport.species import Mixture
from pykalman900.applications.transport.tracer import error_modes
from pykalman900.experiment.methods import filter_sizes
from pykalman900.experiment.settings import FilterSettings, Settings


def require_room(
    settings: Settings, mixture: Mixture, stations: int, communicator: Communicator
) -> None:
    """Refuse a grid and a filter that cannot fit. ``settings`` has its sizes filled in."""
    model, chosen, layers = settings.model, settings.filter, settings.model.layers or 1
    n = mixture.fields * (model.nx or 0) * (model.ny or 0) * layers
    states = _states_held(chosen, n, layers, error_modes(mixture, stations))
    bytes_each = 4 if chosen.precision == "single" and not chosen.has_matrix else 8
    own = list(filter_sizes(chosen, modes=1, members=2))  # the keys that set this method's size
    remedy = f"lower {' or '.join(own)} under [filter]" if own else "choose another method"
    require_memory(
        int(states * n * bytes_each * communicator.ranks_on_node / communicator.size),
        f"{chosen.method.upper()} on {n // mixture.fields:,} cells",
        "its covariance" if chosen.has_matrix else "its states and their working copies",
        f"Raise cell_km or lower nx, ny or layers under [model], or {remedy}.",
    )


def _states_held(chosen: FilterSettings, n: int, layers: int, noise_modes: int) -> float:
    """The peak, in whole states. The factors are measured, and hold to about a quarter."""
    lag = chosen.lag if chosen.lag and "lag" in chosen.own_keys else 0
    window = chosen.window if chosen.window and "window" in chosen.own_keys else 0
    if chosen.has_matrix:
        return n * (6 + 3 * lag)
    if chosen.is_static:
        return noise_modes * (5 + 3 * window)
    if not chosen.has_members:  # the hook's copy of the modes, and their sources at the ground
        return 4 * noise_modes + min(chosen.modes or 0, n) * (2 + 8 / layers)
    copies = 7 + 9 * window if "iterations" in chosen.own_keys else 2 + 2 / layers + lag
    return 4 * noise_modes + (chosen.members or 0) * copies
