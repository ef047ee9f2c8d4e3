"""With the checks off, a few huge values do not make the fit of the statistics run away."""

import numpy as np
import pandas as pd
import pytest

import dassim_jax as dassim

METRES_PER_DEGREE = 111_195


@pytest.mark.exhaustive
def test_a_release_that_two_stations_see_is_mapped_about_as_well_as_by_kriging(data):
    stations, truth = (pd.read_csv(data / "radiation" / name) for name in ("stations.csv", "truth.csv"))
    rows = pd.concat([stations, truth[["x", "y"]]])
    table = pd.DataFrame({"lat": rows["y"], "lon": rows["x"]}) / METRES_PER_DEGREE
    table["release"] = rows["release"]
    region = (-0.7, 6.4, -0.9, 2.7)
    result = dassim.fields.analyze(
        None, table, region=region, resolution=0.1, variable="release", quality_control=False
    )
    errors = result.feedback["analysis"].to_numpy()[len(stations) :] - truth["release"]
    assert np.sqrt(np.mean(errors**2)) < 1.05 * 73.6  # Ordinary kriging's score.
