"""The same regression on fewer periods or on more."""

import pandas as pd

from tractwise.data.design import check_identified
from tractwise.data.periods.calendar import Calendar
from tractwise.models.common.periods import read_again
from tractwise.models.regression.spec.checks import cautions_of, check_effects
from tractwise.models.regression.spec.specification import Specification


def on_rows(spec: Specification, table: pd.DataFrame, calendar: Calendar) -> Specification:
    """Its terms, scales and default priors are made afresh, from these rows alone."""
    inputs = read_again(spec.inputs, table, calendar, spec.family.size_option)
    spec.family.check(inputs.design, inputs.size_column)
    check_identified(inputs.design)
    found = spec.with_inputs(inputs)
    check_effects(found.effects)
    return found.with_notes([*inputs.notes, *cautions_of(found)])
