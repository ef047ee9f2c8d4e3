"""Statistics that an earlier analysis recorded, or that a user wrote in the same form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.formats import recorded, require_known_format
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.settings.variable import Settings


class Stored(NamedTuple):
    """What is recorded for one field."""

    statistics: Any
    """For a model's `from_record`."""
    model: str | None
    """The model's name. Release 0.1.0 recorded none, and a user need not."""
    was_checked: bool
    """Whether that analysis set gross errors aside."""
    had_std_map: bool

    def require_same_kind_of_std(self, settings: Settings, name: str) -> None:
        """A record holds only the RMS of a map of the background's error."""
        if self.had_std_map and settings.background_std is None:
            raise InputError(
                f"That analysis of {name} had a map as its background's error, which it does not hold. Give the map "
                "again as --background-std, or one number."
            )


def stored_for(source: xr.Dataset | Mapping[str, Any], field: Field) -> Stored:
    """A field's statistics from an earlier analysis, from its summary, or from a bare record."""
    name = field.name
    if isinstance(source, Mapping):
        require_known_format(source)
    if isinstance(source, xr.Dataset):
        names = [str(key) for key, array in source.data_vars.items() if "dassim_statistics" in array.attrs]
        source = {"variables": {key: recorded(source, key) for key in names}}
    if not isinstance(source, Mapping) or not isinstance(records := source.get("variables", {}), Mapping):
        raise InputError("Give as statistics an earlier analysis, or its JSON summary.")
    record: Any = records.get(name) if "variables" in source else {"statistics": source}
    if not isinstance(record, Mapping) or "statistics" not in record:
        raise InputError(
            f"The statistics are for {', '.join(records) or 'no variable'}, and not for {name}. Give an earlier "
            f"analysis of {name}, or leave --statistics out to fit them."
        )
    if field.units and record.get("units") and canonical(record["units"]) != canonical(field.units):
        raise InputError(
            f"The statistics of {name} are in {record['units']}, but the background is in {field.units}. Refit them."
        )
    was_checked = record.get("quality_control") == "on"
    model = str(record["model"]) if "model" in record else None
    return Stored(record["statistics"], model, was_checked, record.get("background_std") == "map")
