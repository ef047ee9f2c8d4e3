"""Which fields are analyzed, and which columns observe them."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.sources import Source
from dassim_jax.fields.inputs.terrain import terrain_names
from dassim_jax.fields.inputs.vertical_kinds import sounding_verticals
from dassim_jax.fields.recognition import wind_columns
from dassim_jax.fields.recognition.coordinates import field_names
from dassim_jax.fields.recognition.roles import wind_pairs
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.vocabulary import ERROR_ENDINGS, heading, role_of

Variables = str | Sequence[str] | Mapping[str, str] | None

_UNNAMED_BAND = "band_1"
"""What the only band of a GeoTIFF is called if the file gives it no description."""


def requested(wanted: Variables) -> dict[str, str | None]:
    """Each field's column, or None to go by its name."""
    if isinstance(wanted, Mapping):
        return {**wanted}
    split = [text.partition("=") for text in ([wanted] if isinstance(wanted, str) else wanted or [])]
    if len(pairs := {name.strip(): column.strip() or None for name, _, column in split}) < len(split):
        raise InputError("A field is named twice. Give each --variable once.")
    return pairs


def observable(dataset: xr.Dataset, reports: Reports) -> dict[str, list[Source]]:
    """The fields that have a column. One that is another field's by name serves no second by its meaning."""
    fields = field_names(dataset)
    by_name = {name: found for name in fields if any(found := reports.find(dataset[name], by_name=True))}
    taken = {source for sources in by_name.values() for source in sources if source}
    everything = {name: reports.find(dataset[name]) for name in fields}
    if not any(map(any, everything.values())):
        everything = {name: reports.find(dataset[name], loosely=True) for name in fields}
    return {name: x for name, x in everything.items() if name in by_name or (any(x) and not taken & set(x))}


def match_variables(
    dataset: xr.Dataset, reports: Reports, wanted: Variables, *, among: Collection[str] | None, coupled: bool
) -> dict[str, list[Source]]:
    """Unasked, it takes all that have a column `among` some, or else on levels, or else the only one or a wind."""
    fields, pairs = field_names(dataset), requested(wanted)
    if not pairs:
        found = observable(dataset, reports)
        if among is None and not coupled:
            names = _likeliest(dataset, reports, list(found))
        else:
            names = [name for name in found if among is None or name in among]
            if names and (foreign := [name for name in found if name not in names]):
                warn(f"The statistics do not describe {listed(foreign)}, whose columns are not used.")
        if names:
            return {name: found[name] for name in names}
        values = {table.value for table in reports.tables if not table.is_long}
        if fields == [_UNNAMED_BAND] and None in values and len(labels := quantity_labels(reports)) == 1:
            warn(
                f"The background does not name its band, which is taken to hold {labels[0]!r}. Give --variable "
                f"'{_UNNAMED_BAND}={labels[0]}' to settle that."
            )
            values = set(labels)
        if len(fields) > 1 or len(values) != 1 or None in values:
            raise InputError(
                _undecided("No field has a column of its name", fields, reports) + _wind_remedy(dataset, fields)
            )
        pairs = {fields[0]: str(values.pop())}
    sources = {}
    for name, label in pairs.items():
        if name not in fields:
            raise InputError(f"The background has no field {name!r}. Give --variable one of {listed(fields)}.")
        sources[name] = reports.find(dataset[name], label, loosely=True)
        if not any(sources[name]):
            raise InputError(
                f"The observations have no column {label or name!r}. Name it with --variable {name}=COLUMN. They have "
                f"{listed(reports.labels)}.{_wind_remedy(dataset, [name])}"
            )
    return sources


def quantity_labels(reports: Reports) -> list[Hashable]:
    """The labels that have numbers and no other role, such as a position, an error or a flag."""
    labels = [
        label
        for table in reports.tables
        for label in table.labels
        if role_of(label) in (None, "value")
        and label not in reports.hints.columns.values()
        and not heading(str(label)).name.endswith((*ERROR_ENDINGS, "qc", "flag"))
        and np.isfinite(table.series(label).values).any()
    ]
    return list(dict.fromkeys(labels))


def _likeliest(dataset: xr.Dataset, reports: Reports, names: list[str]) -> list[str]:
    names = [name for name in names if name not in terrain_names(dataset)] or names
    roles = [kind.name for kind in sounding_verticals()]
    has_column = any(table.role(role, but=names) is not None for table in reports.tables for role in roles)
    on_levels = [name for name in names if Field.among_others(dataset, name, single_level=has_column).has_levels]
    if on_levels and (has_column or on_levels == names):
        return on_levels
    names = [name for name in names if name not in on_levels]
    exact = [name for name in names if any(reports.find(dataset[name], by_name=True))]
    for chosen in (names, exact):
        if len(chosen) == 1 or (len(chosen) == 2 and wind_pairs({name: dataset[name] for name in chosen})):
            return chosen
    if names:
        raise InputError(_undecided(f"Several fields have a column: {listed(names)}", field_names(dataset), reports))
    return []


def _wind_remedy(dataset: xr.Dataset, names: Sequence[str]) -> str:
    """A further sentence if any of these fields is a component of a wind or a current."""
    if any(wind_columns.component_of(dataset[name], loosely=True) for name in names):
        return f" {wind_columns.REMEDY}"
    return ""


def _undecided(cause: str, fields: list[str], reports: Reports) -> str:
    choices = f"the fields {listed(fields)} and the columns {listed(reports.labels)}"
    return f"{cause}. Choose with --variable NAME=COLUMN, from {choices}."
