"""Every tuned constant of the transport application, with what it means.

They were chosen on Beijing between March 2013 and October 2014, and those of the errors also on
January, April and September in Madrid (2019) and Mexico City (2017). None belongs to a station.
docs/transport.md has the rules in which they stand.
The chemistry's rates and the mixing profile are in fortran/models/.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpeciesDefaults:
    """What differs between a pollutant that is emitted in the city and one that is regional."""

    offset: float  # relative errors are of the value plus this share of its mean
    emission_width: float  # how broad the first guess's emissions are, over the grid's width
    upwind_km: float  # how far outside the grid the air is like that at its edge


EMITTED = SpeciesDefaults(offset=0.6, emission_width=0.2, upwind_km=30)
REGIONAL = SpeciesDefaults(offset=1.0, emission_width=0.9, upwind_km=100)

# The filter.
MODES, MOST_MODES = 80, 400
MODES_A_STATION = 1.5  # between those two
MEMBERS = 100
# Undamped, the sampling noise of 100 members costs the EnKS more than later readings give it. From
# 0.3 to 0.7 the skill hardly changes.
DAMPING = 0.5

# The grid. The cost of a method with a full covariance grows as its cube, so that gets fewer cells.
CELLS_ACROSS, LAYERS = 16, 6
CELLS_ACROSS_FOR_MATRIX, LAYERS_FOR_MATRIX = 12, 4
# A wide network gets more cells, until they are this small or as small as the stations' spacing.
COARSE_CELL_KM = 10.0
MOST_CELLS_ACROSS = 32
MARGIN = 0.2  # around the stations, over their span
LEAST_MARGIN_M = 5000.0
# In m2/s for each km of width: the meandering that a few hourly anemometers miss.
DIFFUSIVITY_PER_KM = 28.0

# The wind.
ANEMOMETER_M = 10.0
SURFACE_LAYER_M = 300.0  # up to which the wind grows with height
SHEAR_EXPONENT = 0.2  # of that power law
STATION_WIND_DEPTH_M = 300.0  # over which a station's own wind gives way to the network's
STATION_WIND_REACH = 0.25  # over which it does so sideways, as a share of the grid's width
WIND_HOLD_HOURS = 3  # for which a gap keeps the last wind
UNKNOWN_WIND_SPEED = 1.5  # m/s, where the files have none

# The first guess of the sources.
LEAST_CALIBRATION_HOURS = 8  # with readings, before the period
SOURCE_HOURS = 14 * 24  # the last before the period, to which the sources are scaled
FALLBACK_HOURS = 72  # of the period itself, if there are fewer
TRIAL_SPIN_UP_HOURS = 24
PEAK_LIMIT = 3  # times the 95th percentile, to which readings are cut
RUSH_HOURS = (8, 19)  # local solar time
RUSH_SHARPNESS = 3  # the concentration parameter of each peak's von Mises shape
RUSH_SHARE = 0.4  # of the daily emission
INFLOW_FROM_CLEANEST = 0.22  # times the cleanest station of each hour
INFLOW_FROM_MEAN = 0.43  # times the mean of all stations
LEAST_LOCAL_SHARE = 0.1  # of the mean level, that emissions explain
LEAST_EXCESS = 0.05  # of a station over the inflow, as a share of the mean level
EMISSION_FADE = 0.01  # the stations' summed weight at which the emissions have fallen by half

# The first guess of ozone's precursors.
USUAL_NO2_PPB = 5.0  # where none is measured
NO2_OVER_USUAL = (0.3, 2.0)  # its limits at a station
NO2_INFLOW_SHARE = 0.25  # of its mean
VOC_INFLOW_PPB = 12.0
NOX_EMITTED_AS_NO2 = 0.15
VOC_PER_NOX = 0.5  # as emitted
NOX_FLUX_M_S = 0.02  # times the mean NO2, before the trials scale it
CHEMISTRY_TRIALS = 3
O3_INFLOW_CHANGE = (0.5, 2.0)  # the limits of one trial's factor
NOX_FLUX_CHANGE = (0.3, 3.0)
NOX_FLUX_EXPONENT = 1.3  # since NO2 grows more slowly than its emission

# Learning the errors. network/errors/lasting.py has where the fit of the bias starts.
LEAST_LENGTH_KM = 15.0  # that a fit starts from
ANOMALY_NUGGET = 0.2  # likewise
ANOMALY_DOUBTS = {"length_km": 1.0, "nugget": 1.0}  # of the logarithms, about that start
HOURS_AN_ANOMALY = 24  # that count as one independent map of the anomalies
LEAST_NUGGET = 0.2  # of their kriging, as a likelihood is too sure of the nearest station
READINGS_A_FIT = 600  # of the likelihood in time
# The filter's value over the fitted one. It follows the readings less closely than a likelihood
# would, whose sample has few of the episodes that count most in an RMSE.
READING_GAIN = 1.3  # of a station's own error
MEMORY_GAIN = 1.5  # of how long that lasts
MEMORY_OF_DAILY_MEANS_HOURS = 3.0  # of the anomaly, as hourly networks have it
INFLOW_OVER_COMMON = 3.0  # its size over that of the anomaly which all stations share
# A new station is missed by more than those in use, on which the bias was fitted. An interval
# grows by this over their number.
FEW_STATIONS = 0.7
# All are relative standard deviations, and stay within these limits.
READING_ERROR_LIMITS = (0.02, 0.5)
MODEL_ERROR_LIMITS = (0.03, 0.4)
INFLOW_ERROR_LIMITS = (0.05, 1.2)
LASTING_SHARE_LIMITS = (0.5, 0.85)

# The shape of the errors. Their modes are exact at the knots.
MOST_STATION_KNOTS = 400
FILLER_KNOTS = 6
EMISSION_KNOTS = 8
LEAST_KNOT_GAP_M = 10
COMMON_EMISSION_ERROR = 0.85  # the share of its variance that the whole grid has
COMMON_INFLOW_ERROR = 0.45
INFLOW_LENGTH_OVER_WIDTH = 2
ERROR_DEPTH_M = 1500.0  # over which the model's relative error fades
TITRATION = 0.8  # the O3 that an error in NO2 takes with it
HOURS_BETWEEN_KNOTS = 2.5  # of model error that build up where no mode reaches

# A forecast gives its regression the full weight with so many days of readings, and else less.
FULL_REGRESSION_DAYS = 14

# The weights by which modes are ranked.
WEIGHT_DEPTH_M = 500  # over which a layer's weight fades
UNOBSERVED_SPECIES_WEIGHT = 0.1
COEFFICIENT_WEIGHT = 0.05

# The diurnal bias correction.
BIAS_HARMONICS = 3
BIAS_MEMORY_HOURS = 336
LEAST_SHARE_OF_BIAS_HOURS = 0.1  # of those of the fullest station, for a bias to count as known
BIAS_DEPTH_M = 300  # over which it fades with height
MOST_STATION_BIAS = 1.5  # in the logarithm, beside the network's, in one hour
# A fit shrinks to zero as if so many further hours had shown nothing, times the harmonic's order.
NETWORK_RIDGE_HOURS = 12
STATION_RIDGE_HOURS = 30
ORDER_OF_STATION_MEAN = 0.2  # which stands in for 0 there
