"""The rows of one field with their backgrounds and statuses, which takes no compiling."""

import inspect

from dassim_jax import fields
from dassim_jax.fields.inputs.gathering import gather

STATISTICS = {"kernel": "gaussian", "length": "100km", "background_std": 1.0, "observation_std": 1.0}


def inputs_of(dataset, table, **settings):
    arguments = inspect.signature(fields.analyze).bind(dataset, table, **settings)
    arguments.apply_defaults()
    return gather(arguments.arguments, lambda _: None)


def rows_of(dataset, table, **settings):
    inputs = inputs_of(dataset, table, **settings)
    return inputs.rows(inputs.field(inputs.observed_names[0]))
