"""Each row's value in a formula's effects, and whether the rows can tell those effects from the other terms."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.categories import label
from tractwise.data.design import Design, EffectTerm, spans
from tractwise.data.formulas.formula import Formula
from tractwise.data.ids import keys
from tractwise.data.matching import matched
from tractwise.errors import InputError, counted, first_few

_FEWEST_VALUES = 5  # of a smooth's column
_NO_LEVEL = "(missing)"


def effect_values(
    formula: Formula,
    table: pd.DataFrame,
    X: Floats,
    terms: tuple[str, ...],
    fitted: tuple[pd.DataFrame, Mapping[str, EffectTerm]] | None = None,
) -> dict[str, EffectTerm]:
    """New rows come with the `fitted` table and its effects, whose levels they take where they mean the same."""
    found: dict[str, EffectTerm] = {}
    for effect in formula.effects:
        if effect.kind == "group":
            levels = [_levels(table[name], fitted[0][name] if fitted else None) for name in effect.parts]
            name = source = ":".join(effect.parts)
            values = levels[0] if len(levels) == 1 else np.array(list(map(":".join, zip(*levels, strict=True))), object)
        else:
            source, columns = formula.linear_part(effect)
            if source not in terms:
                raise InputError(
                    f"{effect.text} needs one column of numbers, which stays among the terms. For categories, write "
                    "C(g) or (1 | g)."
                )
            name, values = f"{effect.kind}({source})", X[:, terms.index(source)].copy()
            if (blank := table[list(columns)].isna().any(axis=1).to_numpy()).any():
                # The indicator takes up a curve's height there, and at the mean a varying slope adds nothing.
                before, known = (fitted[0], fitted[1][name].values) if fitted else (table, values)
                values[blank] = np.sort(known[before[list(columns)].notna().all(axis=1).to_numpy()]).mean()
        found[name] = EffectTerm(effect.kind, source, values)
    return found


def check_effects(design: Design) -> None:
    """Refuse an effect of which the rows with an outcome can say nothing."""
    rows, partitions = design.informative, dict[bytes, str]()
    for name, term in design.effect_terms.items() if rows.any() else ():
        codes, distinct = pd.factorize(term.values[rows])
        if term.kind == "s" and len(distinct) < _FEWEST_VALUES:
            raise InputError(
                f"The smooth {name} needs at least {_FEWEST_VALUES} different values, and {term.source} has "
                f"{counted(len(distinct), 'value')} in the rows with an outcome. Write {term.source} for a line, or "
                f"C({term.source}) for a coefficient at each value."
            )
        if term.kind != "group":
            continue
        if len(distinct) == 1:
            raise InputError(
                f"The group (1 | {name}) has one level in the rows with an outcome ({first_few(distinct)}). "
                "Remove it from the formula: the intercept plays that part."
            )
        if len(distinct) <= len(design.terms) < len(codes) and spans(design.X[rows], np.eye(len(distinct))[codes]):
            raise InputError(
                f"The group (1 | {name}) adds nothing: the other terms already give each of its levels a coefficient. "
                f"Keep {name} either as a group or as a fixed term."
            )
        if (twin := partitions.setdefault(codes.tobytes(), name)) != name:
            raise InputError(f"The groups (1 | {twin}) and (1 | {name}) divide the rows alike. Remove one of them.")


def _levels(column: pd.Series, fitted: pd.Series | None) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    levels = _as_text(distinct)
    if fitted is not None:
        known = _as_text(pd.factorize(fitted)[1]).unique()
        by_label = {label(level): level for level in known}
        levels = levels.where(levels.isin(known), [by_label.get(label(level), level) for level in levels])
        if len(new := np.flatnonzero(~levels.isin(known))):
            places, levels = matched(levels[new], known, f"Column {column.name!r}"), levels.to_numpy(object, copy=True)
            levels[new[places >= 0]] = known[places[places >= 0]]
    return np.append(np.asarray(levels, object), _NO_LEVEL)[codes]


def _as_text(values: pd.Index) -> pd.Index:
    return keys(values.astype(str) if values.dtype.kind == "M" else values)
