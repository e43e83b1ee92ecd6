"""A graph's unknowns and rows, put together as a `LatentModel`, with the way between its variables and the graph's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from pytensor.graph.traversal import ancestors

from tractwise.arrays import Floats
from tractwise.errors import first_few
from tractwise.inference.latent import LatentModel, Role
from tractwise.models.common.priors import Prior, density
from tractwise.models.effects.areas import Unstructured
from tractwise.models.families.rows import engine_outcome
from tractwise.models.regression.reading.formulas import Formula, UnreadableError, complement, evaluate, names_in
from tractwise.models.regression.reading.linear import product
from tractwise.models.regression.reading.outcome import Rows, read_rows
from tractwise.models.regression.reading.parameters import Parameters
from tractwise.models.regression.reading.unknowns import Unknowns
from tractwise.models.regression.spec.specification import rough_eta

_MOST_MEETINGS = 200_000_000  # pairs of an effect's entries that share a row, over all the rows: the engine holds each


class Reading:
    """`model` has the posterior of the graph.

    Each of its vectors is one of the graph's less its mean, and times what multiplies that in eta. So an effect is the
    same to the sampler whether the graph has it centred or not.
    """

    def __init__(self, graph: Any) -> None:
        if graph.potentials:
            raise UnreadableError(f"it has a potential ({first_few(own.name for own in graph.potentials)})")
        (unknowns, rows), used = _unknowns_and_rows(graph), set(ancestors(graph.observed_RVs))
        self.unknowns = unknowns
        if idle := [own.name for own in graph.free_RVs if own not in used]:
            raise UnreadableError(f"the outcome does not depend on {first_few(idle)}")
        offset, loadings, self.scales = self._terms(rows)
        self.coefficients = [name for name, own in unknowns.vectors.items() if not own.effect]
        noise = next((name for name in loadings if self._is_noise(name, loadings[name], rows)), None)
        self.names = {name: "e" if name == noise else f"u {name}" for name in loadings if name not in self.coefficients}
        rows, offset, loadings = _padded(rows, offset, loadings, list(self.names), noise)

        vectors = [unknowns.vectors[name] for name in self.coefficients]
        X = np.hstack([loadings[name].toarray() for name in self.coefficients] or [np.zeros((len(offset), 1))])
        mixings = [np.eye(own.size) if own.mixing is None else own.mixing for own in vectors]
        priors = [prior for own in vectors for prior in own.priors]
        self._noise_order = np.zeros(0, np.int64) if noise is None else loadings[noise].indices

        parameters = Parameters(unknowns.parameters, rows, X)
        if noise is not None:
            parameters.take(unknowns.vectors[noise].arguments[0], Role.NOISE)
        blocks = [
            parameters.block(key, unknowns.vectors[name], loadings[name], self.scales[name])
            for name, key in self.names.items()
            if name != noise
        ]
        if sum(np.diff(block.loadings.indptr).max() for block in blocks) ** 2 * len(X) > 2 * _MOST_MEETINGS:
            raise UnreadableError("every row depends on too many entries of the effects")
        self.model = LatentModel(
            rows.family.likelihood,
            *engine_outcome(rows.family, rows.design),
            offset=offset,
            X=X,
            mixing=scipy.linalg.block_diag(*mixings or [np.eye(1)]),
            coefficient_priors=tuple(priors or [density(Prior("Normal"))]),  # the engines need one, if only an idle one
            parameters=parameters.all(),
            blocks=tuple(blocks),
            rough_eta=rough_eta(rows.family, rows.design),
            by_id=np.arange(len(X)),
        )

    def to_graph(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The graph's free variables, from the model's."""
        parameters, vectors = self.parameters_of(values), self.unknowns.vectors
        ends = np.cumsum([vectors[name].size for name in self.coefficients], dtype=int)
        found = dict(zip(self.coefficients, np.split(values["beta"], ends), strict=False))
        for name, key in self.names.items():
            own = values[key][np.argsort(self._noise_order)] if key == "e" else values[key]
            found[name] = own / evaluate(self.scales[name], parameters)
        return self.unknowns.variables(found, parameters)

    def from_graph(self, variables: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        """The other way. What the graph lacks is drawn given what it has."""
        parameters = {name: float(value) for name, value in self.unknowns.mirror(variables).items()}
        found = dict[str, Any]()
        for name, vector in self.unknowns.vectors.items():
            mean = 0.0 if vector.mean is None else vector.mean.at(found, parameters)
            found[name] = sum(
                own.terms[name, ()].T @ np.ravel(variables[key] - mean) for key, own in vector.variables.items()
            )
            if vector.marginal:
                sd, share = (evaluate(own, parameters) for own in vector.arguments)
                found[name] = vector.marginal.completed(found[name][: vector.marginal.size], sd, share, rng)
        values: dict[str, Any] = {Parameters.key(name): value for name, value in parameters.items()}
        for known in (own for own in self.model.parameters if own.name not in values):
            values[known.name] = rng.uniform(*np.nextafter(known.prior[:2], known.start))
        for name, key in self.names.items():
            own = found[name][self._noise_order] if key == "e" else found[name]
            values[key] = own * evaluate(self.scales[name], parameters)
        return values | {
            "beta": np.concatenate([found[name] for name in self.coefficients] or [rng.standard_normal(1)])
        }

    def parameters_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[Parameters.key(name)] for name in self.unknowns.parameters}

    def _terms(self, rows: Rows) -> tuple[Floats, dict[str, sp.csr_array], dict[str, Formula]]:
        """eta's offset, and each vector's loadings and scale."""
        vectors, count = self.unknowns.vectors, len(rows.design.y)
        offset, loadings = np.zeros(count), {name: sp.csr_array((count, own.size)) for name, own in vectors.items()}
        scales = dict[str, Formula]()
        for (name, scale), matrix in rows.eta.nonzero_terms().items():
            if name is None and scale:
                bounded = first_few(names_in(*scale))
                raise UnreadableError(f"{bounded} enters the mean as a coefficient would, and its prior has a bound")
            if any(own[0] == "Log" for own in scale if isinstance(own, tuple)):
                raise UnreadableError(f"{name} is multiplied by a logarithm")
            if name is None:
                offset = matrix.toarray().ravel()
            elif name in scales or (scale and not (vectors[name].effect or vectors[name].as_effect())):
                raise UnreadableError(
                    f"{name} is multiplied by other variables, and not by one scale as an effect may be"
                )
            else:
                matrix.eliminate_zeros()
                loadings[name], scales[name] = matrix.sorted_indices(), product(scale)
        return offset, loadings, dict.fromkeys(vectors, 1.0) | scales

    def _is_noise(self, name: str, loadings: sp.csr_array, rows: Rows) -> bool:
        """Whether it is an independent error in each row, with a parameter of its own for an sd."""
        vector = self.unknowns.vectors[name]
        if not (type(vector.effect) is Unstructured and self.scales[name] == 1.0 and one_row_each(loadings)):
            return False
        return isinstance(sd := vector.arguments[0], str) and sd not in rows.theta.values()


def _unknowns_and_rows(graph: Any) -> tuple[Unknowns, Rows]:
    """PyMC's `psi` is the share of the rows that are counts, where the engines move the share of zeros."""
    rows = read_rows(graph, (unknowns := Unknowns(graph)).expressions)
    if isinstance(psi := complement(rows.theta.get(Role.ZEROS, 0.0)), str):
        rows = read_rows(graph, (unknowns := Unknowns(graph, mirrored=psi)).expressions)
    return unknowns, rows


def one_row_each(loadings: sp.csr_array) -> bool:
    """Whether each row takes one entry as it is, and no two rows the same."""
    is_plain = (np.diff(loadings.indptr) == 1).all() and (loadings.data == 1).all()
    return bool(is_plain and len(np.unique(loadings.indices)) == loadings.shape[0])


def _padded(
    rows: Rows, offset: Floats, loadings: dict[str, sp.csr_array], effects: list[str], noise: str | None
) -> tuple[Rows, Floats, dict[str, sp.csr_array]]:
    """With a row that is not observed for each entry that no row takes, of the noise or of a lone effect.

    The engines count on a row for each error, and the slice scheme on one for each area. A row whose mean is zero
    for certain, as with no exposure, is not observed either.
    """
    design, count = rows.design, len(offset)
    matched = [name for name in effects if one_row_each(loadings[name]) and (noise or len(effects) == 1)]
    extra = loadings[noise or matched[0]].shape[1] - count if matched else 0
    for name, matrix in loadings.items() if extra else ():
        is_matched = name in matched and matrix.shape[1] == count + extra
        entries = np.setdiff1d(np.arange(count + extra), matrix.indices) if is_matched else np.zeros(extra, np.int64)
        more = sp.csr_array(
            (np.full(extra, 1.0 * (name in effects)), entries, np.arange(extra + 1)), (extra, matrix.shape[1])
        )
        loadings[name] = sp.vstack([matrix, more], "csr")
    void = np.isneginf(offset) & (design.y == 0) & (rows.family.link != "identity")
    y, size = np.pad(design.y, (0, extra), constant_values=np.nan), np.pad(design.size * ~void, (0, extra))
    suppressed = design.suppressed and design.suppressed._replace(rows=np.pad(design.suppressed.rows, (0, extra)))
    offset = np.pad(np.where(void, 0.0, offset), (0, extra))
    if not (np.isfinite(offset).all() and all(np.isfinite(own.data).all() for own in loadings.values())):
        raise UnreadableError("some rows have a mean that is not finite, or events where it is zero")
    return rows._replace(design=replace(design, y=y, size=size, suppressed=suppressed)), offset, loadings
