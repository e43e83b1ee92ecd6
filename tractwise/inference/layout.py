"""A latent model arranged as a `Target`, and the way back from the kernels' arrays to the model's own variables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.errors import InputError
from tractwise.inference import cosine, framing
from tractwise.inference.densities import as_rows, constrain_all, unconstrain
from tractwise.inference.latent import Block, LatentModel, Role
from tractwise.inference.predictor import arrange, kinds_of, slots_of
from tractwise.inference.target import Target
from tractwise.inference.traced import Program, Recorder
from tractwise.linalg.constraints import follow
from tractwise.linalg.pattern import analyse
from tractwise.linalg.precision import as_parts


class Layout:
    """With `plain`, no columns are held in a table. With `whole`, the factor is never by modes in time.

    A factor by modes weighs the rows of a cell by their `curvature`.
    """

    def __init__(
        self, model: LatentModel, plain: bool = False, whole: bool = False, curvature: Floats | None = None
    ) -> None:
        self.model, blocks = model, model.blocks
        self._starts = np.cumsum([0, *(len(block.by_id) for block in blocks)])
        effects, terms = int(self._starts[-1]), model.X.shape[1]
        by_id = np.concatenate([np.zeros(0, np.int64), *(start + _by_id(block) for start, block in self._placed())])
        tabled, kind = kinds_of(model.X[model.by_id[: 0 if plain else None]])
        in_turn = np.concatenate([np.setdiff1d(np.arange(terms), tabled), tabled])
        self._origin = model.mixing @ [prior.centre for prior in model.coefficient_priors]
        self._basis = (model.mixing * [prior.scale for prior in model.coefficient_priors])[:, in_turn]

        parts, columns = self._parts(by_id), model.X @ self._basis
        slots, loadings = slots_of([block.loadings for block in blocks], len(model.X))
        slots = np.argsort(by_id)[slots]
        self.has_shared_cells = False
        self.by_modes = not whole and _has_modes(blocks)
        squares = [part[:-1, :-1] for part in parts]
        if self.by_modes:
            chosen = self._cosine(squares, by_id, columns, model.outcome.observed if curvature is None else curvature)
        else:
            chosen = framing.whole(squares, slots, terms, self._sums(by_id, True))
            leading = np.argsort(chosen.order)[slots[0, model.by_id]] if blocks else np.zeros(len(model.X))
            self.rows = model.by_id[np.argsort(leading, kind="stable")]
        self._entries = by_id[chosen.order]  # of the effects, end to end, that x holds
        self._places = np.argsort(self._entries)
        by_row = np.argsort(chosen.order)[slots[:, self.rows]], loadings[:, self.rows], columns[self.rows]
        kind = kind[np.argsort(model.by_id)[self.rows]] if len(kind) else kind

        y, trials, observed = (values[self.rows] for values in model.outcome[:3])
        held = np.append(chosen.order, effects + np.arange(terms))
        pulls = sp.coo_array(sp.vstack([sp.csr_array((0, len(held))), *(-part[[-1]][:, held] for part in parts)]))
        dense = self._dense()
        self.target = Target(
            outcome=model.outcome._replace(y=y, trials=trials, observed=observed),
            ranges=model.ranges.reordered(self.rows),
            offset=model.offset[self.rows] + model.X[self.rows] @ self._origin,
            predictor=arrange(chosen.pattern, effects, *by_row, kind, len(tabled)),
            coefficient_priors=as_rows([model.coefficient_priors[j].standardised() for j in in_turn]),
            parameter_priors=as_rows([parameter.prior for parameter in model.parameters]),
            program=_program(model, [part[-1, -1] for part in parts]),
            effects=effects,
            size=effects + terms,
            errors=len(y) if model.has_noise else 0,
            free=int(chosen.pattern.first[-1]),
            precision=chosen.precision,
            pulls=as_parts(len(parts), pulls.row, pulls.col, pulls.data),
            rotation=chosen.rotation,
            pattern=chosen.pattern,
            constraints=follow(chosen.pattern, chosen.constraints, everywhere=dense["dense"] is not None),
            **dense,
        )

    def _parts(self, by_id: Integers) -> list[sp.csr_array]:
        """As quadratic forms in the effects in this order, the standardised coefficients and 1."""
        tail = np.block([[self._basis, self._origin[:, None]], [np.zeros(len(self._basis)), 1.0]])
        whole = sp.block_diag([sp.eye_array(len(by_id), format="csc")[:, by_id], sp.csr_array(tail)], "csr")
        parts = []
        for start, block in self._placed():
            own = whole[np.r_[start : start + len(block.by_id), len(by_id) : whole.shape[0]]]
            parts += [sp.csr_array(own[: part.shape[0]].T @ part @ own[: part.shape[0]]) for part in block.parts]
        return parts

    def _sums(self, by_id: Integers, in_time: bool) -> sp.csr_array:
        """The constraints, with or without those of the effects `in_time`."""
        sums = [block.constraints[: None if in_time or not block.grid else 0] for block in self.model.blocks]
        return sp.block_diag([sp.csr_array((0, 0)), *sums], "csr")[:, by_id]

    def _cosine(
        self, parts: list[sp.csr_array], by_id: Integers, columns: Floats, curvature: Floats
    ) -> framing.Framing:
        model, grids = self.model, {}
        for start, block in self._placed():
            if grid := block.grid:
                within = (by_id[start : start + grid.width] - start) + np.arange(0, grid.sums.shape[1], grid.width)[
                    :, None
                ]
                grids[start] = grid._replace(sums=grid.sums[:, within.ravel()])
        loadings = sp.hstack([block.loadings for block in model.blocks], "csr")[:, by_id]
        start, grid = max(grids.items(), key=lambda item: item[1].width)
        cell = loadings[:, start : start + grid.size].indices.astype(np.int64)
        self.rows = rows = model.by_id[np.argsort(cell[model.by_id], kind="stable")]
        self.has_shared_cells = len(np.unique(cell)) < len(cell)
        owner = np.repeat([*range(len(model.blocks)), -1], [*np.diff(self._starts), columns.shape[1]])
        loadings = sp.hstack([loadings, sp.csr_array(columns)], "csr")[rows]
        described = cosine.Rows(cell[rows] // grid.width, cell[rows] % grid.width, curvature[rows], loadings, owner)
        return cosine.by_modes(grids, parts, described, self._sums(by_id, False))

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
        return self.named(kept[..., scalar_places(self.target)])

    def named(self, scalars: Floats) -> dict[str, Floats]:
        """The same, from draws of the standardised coefficients and theta alone."""
        named = {"beta": self._origin + scalars[..., : len(self._basis)] @ self._basis.T}
        for column, parameter in enumerate(self.model.parameters, start=len(self._basis)):
            named[parameter.name] = constrain_all(parameter.prior, scalars[..., column].astype(float))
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


def scalar_places(target: Target) -> Integers:
    """Where (x, e, theta) has the coefficients and theta."""
    return np.r_[target.effects : target.size, -len(target.parameter_priors) : 0]


def _by_id(block: Block) -> Integers:
    """Its order that does not depend on the data's. What is on a grid stays by period, with the areas in that order."""
    if not (grid := block.grid):
        return block.by_id
    areas = block.by_id[block.by_id < grid.width]
    return np.append(areas + np.arange(0, grid.size, grid.width)[:, None], block.by_id[block.by_id >= grid.size])


def _has_modes(blocks: Sequence[Block]) -> bool:
    """Whether an effect ties cells to each other. Independent cells cost a whole factor little."""
    by_cell = (part for block in blocks if block.grid and block.grid.width > 1 for part in block.parts)
    return any(sp.triu(part, 1).count_nonzero() for part in by_cell) and not any(block.dense for block in blocks)


def _program(model: LatentModel, constants: Sequence[float]) -> Program:
    """`constants` are the parts' quadratic forms at x = 0."""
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
    log_determinant -= sum(weight * constant for weight, constant in zip(weights, constants, strict=True) if constant)
    of_rows = by_role.get(Role.DISPERSION, 1.0), noise, by_role.get(Role.ZEROS, 0.0)
    return recorder.program([*of_dense, *of_rows, (log_determinant - free * np.log(2 * np.pi)) / 2, *weights])
