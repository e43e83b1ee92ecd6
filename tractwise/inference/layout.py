"""A latent model arranged as a `Target`, and the way back from the kernels' arrays to the model's own variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.errors import InputError
from tractwise.inference.densities import as_rows, constrain_all, unconstrain
from tractwise.inference.latent import LatentModel, Role
from tractwise.inference.predictor import arrange, kinds_of, links_of, slots_of
from tractwise.inference.target import Target
from tractwise.inference.traced import Program, Recorder
from tractwise.linalg.constraints import follow
from tractwise.linalg.pattern import analyse
from tractwise.linalg.precision import prepare


class Layout:
    """With `plain`, no columns are held in a table."""

    def __init__(self, model: LatentModel, plain: bool = False) -> None:
        self.model, blocks = model, model.blocks
        self._starts = np.cumsum([0, *(len(block.by_id) for block in blocks)])
        effects, terms = int(self._starts[-1]), model.X.shape[1]
        by_id = np.concatenate([np.zeros(0, np.int64), *(start + block.by_id for start, block in self._placed())])
        slots, loadings = slots_of([block.loadings for block in blocks], len(model.X))
        parts = [_among(part, start, effects, True) for start, block in self._placed() for part in block.parts]
        parts, links = [part[by_id][:, by_id] for part in parts], links_of(slots, effects)[by_id][:, by_id]
        order, pattern, precision = prepare(parts, terms, links)
        self._entries = by_id[order]  # of the effects, end to end, that x holds
        self._places = np.argsort(self._entries)
        slots = self._places[slots]
        self.rows = model.by_id[np.argsort(slots[0, model.by_id], kind="stable")] if blocks else model.by_id

        X = model.X[self.rows]
        tabled, kind = kinds_of(X[:0] if plain else X)
        in_turn = np.concatenate([np.setdiff1d(np.arange(terms), tabled), tabled])
        self._origin = model.mixing @ [prior.centre for prior in model.coefficient_priors]
        self._basis = (model.mixing * [prior.scale for prior in model.coefficient_priors])[:, in_turn]
        by_row = slots[:, self.rows], loadings[:, self.rows], X @ self._basis

        y, trials, observed = (values[self.rows] for values in model.outcome[:3])
        sums = [_among(block.constraints, start, effects, False) for start, block in self._placed()]
        sums = sp.vstack([sp.csr_array((0, effects)), *sums], "csr")[:, self._entries]
        dense = self._dense()
        self.target = Target(
            outcome=model.outcome._replace(y=y, trials=trials, observed=observed),
            ranges=model.ranges.reordered(self.rows),
            offset=model.offset[self.rows] + X @ self._origin,
            predictor=arrange(pattern, *by_row, kind, len(tabled)),
            coefficient_priors=as_rows([model.coefficient_priors[j].standardised() for j in in_turn]),
            parameter_priors=as_rows([parameter.prior for parameter in model.parameters]),
            program=_program(model),
            effects=effects,
            size=effects + terms,
            errors=len(y) if model.has_noise else 0,
            precision=precision,
            pattern=pattern,
            constraints=follow(pattern, sums, everywhere=dense["dense"] is not None),
            **dense,
        )

    def _placed(self) -> Iterator[tuple[int, Any]]:
        return zip(self._starts[:-1].tolist(), self.model.blocks, strict=True)

    def _dense(self) -> dict[str, Any]:
        """The fields of the target that concern dense weights. Only one effect can have those."""
        for start, block in self._placed():
            if block.dense:
                places = self._places[start : start + len(block.by_id)]
                dense = block.dense.reordered(np.argsort(places), entries := np.sort(places), len(self._places))
                modes = analyse(sp.csr_array((0, 0)), len(dense.leading))[1]
                return {"dense": dense, "dense_entries": entries, "order": len(block.parts) - 1, "mode_pattern": modes}
        return {"dense": None, "dense_entries": np.zeros(0, np.int64), "order": 0, "mode_pattern": None}

    def refuse_bounded_coefficients(self) -> None:
        if any(np.isfinite(prior[:2]).any() for prior in self.model.coefficient_priors):
            raise InputError("This sampler cannot keep a coefficient within bounds. Use method='nuts'.")

    def scalars(self, kept: Floats) -> dict[str, Floats]:
        """beta and the parameters, from draws whose last axis is (x, e, theta)."""
        target, parameters = self.target, self.model.parameters
        named = {"beta": self._origin + kept[..., target.effects : target.size] @ self._basis.T}
        for column, parameter in enumerate(parameters, start=-len(parameters)):
            named[parameter.name] = constrain_all(parameter.prior, kept[..., column].astype(float))
        return named

    def variables(self, kept: Floats) -> dict[str, Floats]:
        """`scalars`, with the effects and e in their own order.

        Those are views of `kept`, which is reordered in place and so used up: a copy would double a fit's memory.
        """
        named, target = self.scalars(kept), self.target
        effects, errors = kept[..., : target.effects], kept[..., target.size : target.size + target.errors]
        for part, places in ((effects, self._places), (errors, np.argsort(self.rows))):
            for draw in np.ndindex(kept.shape[:-1]) if part.size else ():
                part[draw] = part[draw][places]
        for start, block in self._placed():
            pieces = np.split(effects[..., start : start + len(block.by_id)], len(block.variables), axis=-1)
            named |= dict(zip(block.variables, pieces, strict=True))
        return named | ({"e": errors} if target.errors else {})

    def position(self, values: dict[str, Floats]) -> Floats:
        """(x, e, theta) for one value of each variable."""
        theta = [unconstrain(p.prior, float(values[p.name])) for p in self.model.parameters]
        effects = np.concatenate([[], *(values[name] for block in self.model.blocks for name in block.variables)])
        coefficients = np.linalg.solve(self._basis, values["beta"] - self._origin)
        e = values["e"][self.rows] if self.target.errors else []
        return np.concatenate([effects[self._entries], coefficients, e, theta])


def _among(matrix: sp.csr_array, start: int, size: int, square: bool) -> sp.csr_array:
    """With its columns, and its rows too if it is `square`, moved to start there among so many."""
    entries = sp.coo_array(matrix)
    places: tuple[Integers, Integers] = entries.row + start * square, entries.col + start
    return sp.csr_array((entries.data, places), shape=(size if square else matrix.shape[0], size))


def _program(model: LatentModel) -> Program:
    recorder = Recorder(len(model.parameters))
    named = {own.name: value for own, value in zip(model.parameters, recorder.parameters, strict=True)}
    by_role = {own.role: named[own.name] for own in model.parameters}
    noise, of_dense, weights = by_role.get(Role.NOISE, 1.0), [0.0, 1.0], list[Any]()
    free, log_determinant = len(model.X) * model.has_noise, -2.0 * len(model.X) * recorder.log(noise)
    for block in model.blocks:
        values: list[Any] = [named[name] for name in block.parameters]
        weights += block.weights(*values)
        free += len(block.by_id) - block.constraints.shape[0]
        log_determinant += block.log_determinant(recorder, *values)
        of_dense = values if block.dense else of_dense
    of_rows = by_role.get(Role.DISPERSION, 1.0), noise, by_role.get(Role.ZEROS, 0.0)
    return recorder.program([*of_dense, *of_rows, (log_determinant - free * np.log(2 * np.pi)) / 2, *weights])
