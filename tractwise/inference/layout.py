"""A latent model arranged as a `Target`, and the way back from the kernels' arrays to the model's own variables."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.errors import InputError
from tractwise.inference import cosine, framing
from tractwise.inference.densities import as_rows, constrain_all, unconstrain
from tractwise.inference.latent import LatentModel
from tractwise.inference.predictor import arrange, kinds_of, slots_of
from tractwise.inference.sources import Sources, has_modes, own_order, program, warped_and_level
from tractwise.inference.target import Target
from tractwise.linalg.analysis import analyse
from tractwise.linalg.constraints import follow
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.precision import as_parts, by_rows

_LARGE = 10_000
_AT_ONCE = 30_000  # values of each chain that are reordered together


class Layout:
    """With `plain`, no columns are held in a table. With `whole`, the factor is never by modes in time.

    A factor by modes weighs the rows of a cell by their `curvature`.
    """

    def __init__(
        self, model: LatentModel, plain: bool = False, whole: bool = False, curvature: Floats | None = None
    ) -> None:
        self.model, blocks = model, model.blocks
        self._starts = np.cumsum([0, *(len(block.by_id) for block in blocks)])
        terms = model.X.shape[1]
        by_id = np.concatenate([np.zeros(0, np.int64), *(start + own_order(block) for start, block in self._placed())])
        tabled, kind = kinds_of(model.X[model.by_id[: 0 if plain else None]])
        in_turn = np.concatenate([np.setdiff1d(np.arange(terms), tabled), tabled])
        self._origin = model.mixing @ [prior.centre for prior in model.coefficient_priors]
        self._basis = (model.mixing * [prior.scale for prior in model.coefficient_priors])[:, in_turn]

        parts, columns = self._parts(by_id), model.X @ self._basis
        slots, loadings = slots_of([block.loadings for block in blocks], len(model.X))
        slots, sums = np.argsort(by_id)[slots], self._sums(by_id, True)
        self.has_shared_cells = False
        self.by_modes = not whole and has_modes(blocks)
        squares = [part[:-1, :-1] for part in parts]
        if self.by_modes:
            chosen = self._cosine(squares, by_id, columns, model.outcome.observed if curvature is None else curvature)
        else:
            chosen = framing.whole(squares, slots, terms, sums)
        self._sources = Sources(
            by_id,
            squares,
            sp.vstack([sp.csr_array((0, len(by_id) + terms)), *(-part[[-1]][:, :-1] for part in parts)], "csr"),
            *warped_and_level(slots, loadings, columns, sums),
            slots,
            loadings,
            columns,
            kind[np.argsort(model.by_id)] if len(kind) else kind,
            len(tabled),
            as_rows([model.coefficient_priors[j].standardised() for j in in_turn]),
            program(model, [part[-1, -1] for part in parts]),
        )
        self._arrange(chosen)

    @property
    def is_large(self) -> bool:
        """Whether one evaluation is worth a thread."""
        return self.target.size + len(self.rows) > _LARGE

    def with_pattern(self, order: Integers, pattern: Pattern) -> Self:
        """The same, with another pattern for its factor, whose sparse columns are ours in this order."""
        (other := copy.copy(self))._arrange(self._framing.with_pattern(order, pattern))
        return other

    def owners(self) -> Integers:
        """The effect that each of the factor's sparse columns belongs to."""
        target = self.target
        in_x = target.rotation.source[: target.free - target.pattern.border] if self.by_modes else slice(None)
        return np.searchsorted(self._starts, self._entries[in_x], side="right")

    def places_in(self, other: Self) -> tuple[Integers, Integers]:
        """Where another layout of the model has each entry of our (x, e), and each of our rows."""
        target, rows = self.target, np.argsort(other.rows)[self.rows]
        errors = target.size + rows[: target.errors]
        return np.concatenate([other._places[self._entries], np.arange(target.effects, target.size), errors]), rows

    def _arrange(self, chosen: framing.Framing) -> None:
        model, own, self._framing = self.model, self._sources, chosen
        effects, terms, slots = len(own.by_id), model.X.shape[1], np.argsort(chosen.order)[own.slots]
        if not self.by_modes:
            leading = slots[0, model.by_id] if model.blocks else np.zeros(len(model.X))
            self.rows = model.by_id[np.argsort(leading, kind="stable")]
        self._entries = own.by_id[chosen.order]  # of the effects, end to end, that x holds
        self._places, rows = np.argsort(self._entries), self.rows
        by_row = slots[:, rows], own.loadings[:, rows], own.columns[rows], own.kind[rows if len(own.kind) else []]
        y, trials, observed = (values[rows] for values in model.outcome[:3])
        held, errors = np.append(chosen.order, effects + np.arange(terms)), len(y) * model.has_noise
        pulls, dense = sp.coo_array(own.pulls[:, held]), self._dense()
        self.target = Target(
            outcome=model.outcome._replace(y=y, trials=trials, observed=observed),
            ranges=model.ranges.reordered(rows),
            offset=model.offset[rows] + model.X[rows] @ self._origin,
            predictor=arrange(chosen.pattern, effects, *by_row, own.tabled, self.by_modes),
            coefficient_priors=own.coefficient_priors,
            parameter_priors=as_rows([parameter.prior for parameter in model.parameters]),
            program=own.program,
            effects=effects,
            size=effects + terms,
            errors=errors,
            free=int(chosen.pattern.first[-1]),
            warped=np.append(own.warped[held], np.ones(errors)),
            level=own.level[held],
            prior=by_rows([square[held][:, held] for square in own.squares], len(held)),
            precision=chosen.precision,
            pulls=as_parts(len(own.squares), pulls.row, pulls.col, pulls.data),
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
            rows, step = np.atleast_2d(part), _AT_ONCE // max(part.shape[-1], 1) + 1
            for start in range(0, rows.shape[-2] if part.size else 0, step):
                rows[..., start : start + step, :] = rows[..., start : start + step, :].take(places, -1)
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
