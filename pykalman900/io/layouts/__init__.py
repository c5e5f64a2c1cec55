"""From a measurement table in any layout to readings: values, periods, units, flags, stations."""
