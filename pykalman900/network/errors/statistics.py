"""The covariance of a model's error between two readings, as a sum of parts.

    reading - model = covariates . coefficients + slope(t) z + bias(s, t) + anomaly(s, t) + noise

Each field is an AR(1) process in time, with an exponential covariance in space and a further part
that is each station's own. The bias has a daily cycle, whose two amplitudes are fields like it.
"""

from dataclasses import asdict, dataclass

import numpy as np

from pykalman900._runtime.arrays import Array

DAILY_FREQUENCY = 2 * np.pi / 24  # radians an hour


@dataclass(frozen=True)
class ErrorField:
    """A size is a standard deviation."""

    size: float
    local: float  # of the part that is a station's own
    length_km: float
    memory_hours: float

    def smooth(self, km: Array) -> Array:
        """Return the covariance at these distances, without the stations' own part."""
        return np.asarray(self.size**2 * np.exp(-km / self.length_km))

    def among(self, km: Array) -> Array:
        """Return the covariance of some stations, from the square matrix of their distances."""
        return np.asarray(self.smooth(km) + self.local**2 * np.eye(km.shape[-1]))


@dataclass(frozen=True)
class ErrorStatistics:
    """Sizes are standard deviations in the readings' unit, but for the two that are ratios."""

    observation: float
    slope: float  # of its changes about the fitted coefficient
    slope_memory_hours: float
    bias: float
    bias_local: float
    bias_length_km: float
    bias_memory_hours: float
    daily_cycle: float  # its size over that of the bias
    anomaly: float
    anomaly_local: float
    anomaly_length_km: float
    anomaly_memory_hours: float

    @property
    def local_variance(self) -> float:
        """That of a station's own part of both fields."""
        return self.bias_local**2 * (1 + self.daily_cycle**2) + self.anomaly_local**2

    @property
    def at_a_station(self) -> float:
        """The standard deviation of all that a reading adds to its cell."""
        return float(np.sqrt(self.observation**2 + self.local_variance))

    def field(self, name: str) -> ErrorField:
        """Return "bias" or "anomaly"."""
        values = asdict(self)
        return ErrorField(
            *(values[name + end] for end in ("", "_local", "_length_km", "_memory_hours"))
        )

    def of_fields(self, km: Array, hours: Array, is_same: Array) -> tuple[Array, dict[str, Array]]:
        """Return the two fields' covariance for some pairs of readings, and its derivatives.

        Those are by the logarithm of each parameter. ``is_same`` marks a station with itself.
        """
        total, derivatives = np.zeros(len(km)), {}
        for name in ("bias", "anomaly"):
            field = self.field(name)
            in_time = np.exp(-hours / field.memory_hours)
            smooth, own = field.smooth(km) * in_time, field.local**2 * is_same * in_time
            if name == "bias" and self.daily_cycle:
                cycle = self.daily_cycle**2 * np.cos(DAILY_FREQUENCY * hours)
                derivatives["daily_cycle"] = 2 * (smooth + own) * cycle
                smooth, own = smooth * (1 + cycle), own * (1 + cycle)
            total += smooth + own
            derivatives |= {name: 2 * smooth, f"{name}_local": 2 * own}
            derivatives[f"{name}_length_km"] = smooth * km / field.length_km
            derivatives[f"{name}_memory_hours"] = (smooth + own) * hours / field.memory_hours
        return total, derivatives
