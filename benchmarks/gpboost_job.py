"""The job of `dassim analyze` with GPBoost: read, fit, and write the map with its error.

    python gpboost_job.py BACKGROUND.nc TABLE.csv OUTPUT.nc none|vecchia

The last argument is GPBoost's `gp_approx`. Its default is none, and it offers Vecchia's approximation for large data.
The kernel is exponential. With heights it has a length for each axis, and there is a trend in height. All other
settings are its defaults.
"""

import sys

import gpboost
import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

KM_PER_DEGREE = 111.195


def innovations(background: xr.DataArray, table: pd.DataFrame) -> np.ndarray:
    sample = RegularGridInterpolator((background["latitude"], background["longitude"]), background.values.astype(float))
    return table[background.name].to_numpy() - sample(table[["latitude", "longitude"]])


def predict(
    rows: pd.DataFrame, values: np.ndarray, places: pd.DataFrame, approximation: str, *, with_noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Fit to the values at the rows, and give the mean and the std at the places."""
    middle = rows["longitude"].mean()
    has_heights = "elevation" in rows

    def coordinates(table: pd.DataFrame) -> np.ndarray:
        """In km, on a sinusoidal map."""
        east = KM_PER_DEGREE * (table["longitude"] - middle) * np.cos(np.radians(table["latitude"]))
        north = KM_PER_DEGREE * table["latitude"]
        return np.column_stack([east, north, table["elevation"] / 1e3] if has_heights else [east, north])

    def trends(table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(table)), coordinates(table)[:, 2:]])

    kernel = "matern_ard" if has_heights else "matern"
    model = gpboost.GPModel(
        gp_coords=coordinates(rows), cov_function=kernel, cov_fct_shape=0.5, gp_approx=approximation
    )
    model.fit(y=values, X=trends(rows))
    found = model.predict(
        gp_coords_pred=coordinates(places), X_pred=trends(places), predict_var=True, predict_response=with_noise
    )
    return found["mu"], np.sqrt(found["var"])


def main(background_path: str, table_path: str, output: str, approximation: str) -> None:
    (background,) = xr.load_dataset(background_path).squeeze().data_vars.values()
    rows = pd.read_csv(table_path).dropna()
    cells = background.to_dataframe().reset_index()[["latitude", "longitude"]]
    if "elevation" in rows:  # The background has no terrain, so each cell gets the nearest station's height.
        nearest = KDTree(rows[["latitude", "longitude"]]).query(cells)[1]
        cells["elevation"] = rows["elevation"].to_numpy()[nearest]
    mean, std = predict(rows, innovations(background, rows), cells, approximation, with_noise=False)
    maps = {
        background.name: background + mean.reshape(background.shape),
        f"{background.name}_std": background.copy(data=std.reshape(background.shape)),
    }
    xr.Dataset(maps).to_netcdf(output)


if __name__ == "__main__":
    main(*sys.argv[1:])
