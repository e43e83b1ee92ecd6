"""A design's place in a saved fit."""

import numpy as np
import pandas as pd

from tractwise.data.design import Design, EffectTerm, Suppressed
from tractwise.storage.saved_file import Record


def with_design(record: Record, design: Design, has_area_map: bool) -> Record:
    # A reader that knows nothing of these parts finds no "y", and so cannot take the fit for a simpler one.
    is_plain = not (design.effect_terms or design.suppressed or has_area_map)
    record = record.with_arrays(**{"y" if is_plain else "outcomes": design.y}, size=design.size, X=design.X)
    record = record.with_fields(outcome=design.outcome, terms=design.terms)
    if terms := design.effect_terms:
        record = record.with_fields(effect_terms={name: term[:2] for name, term in terms.items()})
        record = record.with_tables(effect_terms=pd.DataFrame({name: own.values for name, own in terms.items()}))
    if design.suppressed:
        record = record.with_fields(suppressed=design.suppressed[1:])
        record = record.with_arrays(suppressed_rows=np.flatnonzero(design.suppressed.rows))
    return record if design.absent is None else record.with_arrays(absent_rows=np.flatnonzero(design.absent))


def saved_design(record: Record, ids: pd.Index) -> Design:
    fields, arrays = record.fields, record.arrays
    effects = {
        name: EffectTerm(kind, source, record.tables["effect_terms"][name].to_numpy(copy=True))
        for name, (kind, source) in fields.get("effect_terms", {}).items()
    }
    suppressed = None
    if "suppressed" in fields:
        suppressed = Suppressed(np.isin(np.arange(len(ids)), arrays["suppressed_rows"]), *fields["suppressed"])
    y = arrays["outcomes" if "outcomes" in arrays else "y"]
    absent = np.isin(np.arange(len(ids)), arrays["absent_rows"]) if "absent_rows" in arrays else None
    return Design(
        ids,
        fields["outcome"],
        y,
        arrays["size"],
        arrays["X"],
        tuple(fields["terms"]),
        effects,
        suppressed,
        absent=absent,
    )
