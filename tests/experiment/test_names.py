"""Names that look like a gap, a formula or a terminal's command stay the user's names."""

import base64
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
import xarray as xr

import pykalman900 as pk


@pytest.mark.slow
def test_odd_names_reach_the_plots_the_report_and_the_netcdf_file(town):
    names = {"North": "NA", "East": "+A1", "South": "\x1b[31mred", "Mid": "001"}
    town.stations["station"] = town.stations["station"].map(names)
    town.readings = town.readings.replace({"station": names, "variable": {"CO": "一氧化碳"}})
    town.run(draw=True, observations={"variables": ["一氧化碳"], "withhold": ["001"]})

    titles = [axes.get_title("left") for axes in pk.plots.series(town.output).axes]
    assert titles == ["001 (withheld)", "NA", "+A1", r"\x1b[31mred"]
    assert pk.plots.series(town.output, unit=None).axes[0].get_ylabel() == ""
    with pytest.warns(pk.IgnoredInputWarning, match="keep_default_na"):
        pk.plots.series(pd.read_csv(town.output / "series.csv"))

    pictures = re.findall(r'svg\+xml;base64,([^"]+)', (town.output / "report.html").read_text())
    texts = ["".join(ElementTree.fromstring(base64.b64decode(own)).itertext()) for own in pictures]
    assert sum("NA" in text.split() for text in texts) == 2  # the maps, and the series
    assert "一氧化碳_analysis" in xr.load_dataset(town.output / "analysis.nc")
