"""The report in headless Chromium."""

import html
import json
import re

import matplotlib
import numpy as np
import pytest
import xarray as xr
from launching import needs_browser, page_in_browser

pytestmark = pytest.mark.slow

PROBE = """<script>
const range = document.querySelector("input"), seen = [];
for (const frame of [2, 20]) {
  range.value = frame;
  range.dispatchEvent(new Event("input"));
  const corner = document.querySelector("canvas").getContext("2d").getImageData(1, 1, 1, 1).data;
  seen.push([document.querySelector("output").textContent, [...corner]]);
}
addEventListener("load", () => {
  const pictures = [...document.images].map((image) => image.naturalWidth);
  const fetched = performance.getEntriesByType("resource").map((entry) => entry.name);
  const wide = document.documentElement.scrollWidth > innerWidth;
  const ran = window.ran ?? null;
  document.body.textContent = JSON.stringify({seen, pictures, fetched, wide, ran});
});
</script>"""


@needs_browser
def test_the_slider_shows_each_analysis_and_nothing_is_fetched(town, tmp_path):
    names = {"North": "</script><script>window.ran = 1</script>"}
    town.stations, town.readings = town.stations.replace(names), town.readings.replace(names)
    town.run(draw=True)
    (page := tmp_path / "page.html").write_text((town.output / "report.html").read_text() + PROBE)
    shown = page_in_browser(page.as_uri(), tmp_path)
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown)[1]))
    assert (found["fetched"], found["wide"], found["ran"], len(found["pictures"])) == (
        [],
        False,
        None,
        3,
    )
    assert min(found["pictures"]) > 0
    surface = xr.load_dataset(town.output / "analysis.nc")["CO_analysis"][:, 0].to_numpy()
    for frame, (label, colour) in zip((2, 20), found["seen"], strict=True):
        assert label == f"2021-05-02 {frame:02}:00:00"
        share = np.sqrt(surface[frame, -1, 0] / np.quantile(surface, 0.998))  # the north-west
        assert colour == pytest.approx(matplotlib.colormaps["YlOrRd"](share, bytes=True), abs=3)
