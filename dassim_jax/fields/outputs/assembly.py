"""From each variable's outcome to the one dataset and the one table that users get."""

from collections.abc import Mapping

import numpy as np

from dassim_jax.fields.inputs.gathering import Inputs
from dassim_jax.fields.inputs.mistakes import warn_if_negative
from dassim_jax.fields.inputs.region import FROM_ROWS
from dassim_jax.fields.inputs.screening import USED
from dassim_jax.fields.outputs.feedback import feedback_table
from dassim_jax.fields.outputs.records import assemble
from dassim_jax.fields.outputs.result import Outcome, Result
from dassim_jax.fields.recognition.udunits import with_source_units


def result_of(inputs: Inputs, outcomes: Mapping[str, Outcome], computing: Mapping[str, str]) -> Result:
    """The analysis file, with its winds along the background's own axes, and the feedback table.

    `computing` holds the attributes from `formats.computed_with`.
    """
    time = inputs.timing.time if inputs.background.encoding.get(FROM_ROWS) else None
    dataset = with_source_units(assemble(outcomes, inputs.background, time))
    for turn in inputs.turns:
        dataset = turn.undone(dataset)
    feedback = feedback_table(inputs.reports, [outcome.columns for outcome in outcomes.values() if outcome.columns])
    used = feedback.loc[feedback["status"] == USED]
    for name, rows in used.groupby("variable"):
        analysis = dataset[name]
        warn_if_negative(analysis.values, np.asarray(rows["observed"]), str(name), analysis.attrs.get("units"))
    return Result(dataset.assign_attrs(computing), feedback)
