"""The error model of all the variables that a calibrated B describes, together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.arrangement import Arrangement
from dassim_jax.fields.inputs.gathering import Inputs
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.models.calibrated.archive import fitted_to
from dassim_jax.fields.models.gridded import GriddedState, Variable
from dassim_jax.fields.models.interface import Description
from dassim_jax.fields.models.whole import (
    Sizes,
    WholeModel,
    describe_observation_std,
    refuse_other_statistics,
    relative_stds,
)
from dassim_jax.fields.recognition.roles import above_floor
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.settings.request import Request


class CalibratedRecord(NamedTuple):
    """What an analysis file keeps of a calibrated B, which is too little to repeat it."""

    samples: int
    truncation: int
    scale: float
    observation_std: float | None = None


class CalibratedModel(WholeModel):
    """A global B from `calibrate`. Each product with it is costly, so its only check is against the background.

    Args:
        inputs: The background and the tables.
        request: What the user asked for.
        archive: What `calibrate` returned.
    """

    name = "calibrated"
    record_type = CalibratedRecord
    not_reusable = "That analysis used calibrated statistics, and does not hold them. Give that file itself."

    def __init__(self, inputs: Inputs, request: Request, archive: xr.Dataset):
        if request.shared.approximation is not None:
            raise InputError("That --method works with kernels, not calibrated statistics. Leave one of them out.")
        refuse_other_statistics(request, "Calibrated statistics are")
        self.calibrated, fields = fitted_to(archive, inputs.dataset)
        names = [field.name for field in fields.values()]
        if foreign := [name for name in inputs.observed_names if name not in names]:
            raise InputError(
                f"The statistics describe {listed(names)}, and not {listed(foreign)}. Calibrate with it too."
            )
        covariance = self.calibrated.covariance()
        variances = {key: np.asarray(x) for key, x in covariance.variance().items()}
        variables = {key: Variable.of(Arrangement.as_in_library(field), (key,)) for key, field in fields.items()}
        self.relative_errors = []
        """The fields that are analyzed through their logarithm."""
        if "log_q" in variances:
            humidity = above_floor(fields["q"].values, f"the background's {fields['q'].name}")
            variables["q"] = variables["q"]._replace(values=humidity)
            variances["q"] = variances["log_q"] * humidity**2
            self.relative_errors.append(fields["q"].name)
        self.variances = {field.name: variances[key] for key, field in fields.items()}
        super().__init__(inputs, request, GriddedState(list(variables.values())), covariance)

    @property
    def predicts_left_out(self) -> bool:
        return False

    def background_variance(self, observed: Observed) -> np.ndarray:
        return observed.at_chosen(self.variances[observed.name])

    def noise_shape(self, observed: Observed) -> np.ndarray:
        """An error that is fitted follows the background's: by level, or cell by cell where that is relative."""
        if observed.settings.observation_std:
            return observed.noise
        variance = self.variances[observed.name]
        if observed.name not in self.relative_errors:
            variance = np.broadcast_to(variance.mean(axis=(-2, -1), keepdims=True), variance.shape)
        return relative_stds(observed.at_chosen(variance))

    def to_record(self, statistics: Sizes, name: str) -> dict[str, Any]:
        truncation = len(next(iter(self.calibrated.spectra.values()))) - 1
        about = {"samples": self.calibrated.samples, "truncation": truncation}
        return {"statistics": about | self.sizes_record(statistics, name)}

    @classmethod
    def describe(cls, record: Mapping[str, Any], units: str) -> Description:
        own = cls.from_record(record["statistics"])
        background = f"calibrated to T{own.truncation}, with the variances times {own.scale:.3g}"
        return Description([background], describe_observation_std(own.observation_std, units))
