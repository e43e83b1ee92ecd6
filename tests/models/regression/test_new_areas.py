"""The effects of new areas, against dense algebra on the joint map."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from maps import precision

import tractwise as tw
from tractwise.data.design import Design
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects import SPATIAL_PRIORS, new_areas
from tractwise.weights.align import align
from tractwise.weights.neighbours import Neighbours

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DRAWS = 20_000


def lattice(district):
    """The places of an 11 by 11 map, with a square district of new areas last, and how many are fitted."""
    places = np.column_stack(np.divmod(np.arange(121), 11))
    is_new = (abs(places - 5) < district / 2).all(1)
    return places[np.argsort(is_new, kind="stable")], int((~is_new).sum())


def weights(kind, places):
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    if kind == "dense":
        table = pd.DataFrame(places, columns=["x", "y"])
        return np.exp(-distances) * (distances > 0), align(tw.weights.Distance(coordinates="mi"), table.index, table)
    C = 1.0 * (distances == 1)
    C *= np.random.default_rng(0).uniform(1, 3, C.shape) if kind == "asymmetric" else 1
    return C, Neighbours(sp.csr_array(C))


def draw(spatial, joint, fitted, rho, tau, own=None):
    rng, count = np.random.default_rng(0), len(joint) - fitted
    phi, own = rng.normal(size=fitted) + 1, own or joint.subset(np.arange(len(joint)) < fitted)
    effect = SPATIAL_PRIORS[spatial](own, pd.RangeIndex(fitted))
    known = {"phi": np.tile(phi, (len(rho), 1)), "rho": rho[:, None], "tau": tau[:, None]}
    design = Design(pd.RangeIndex(count), "y", np.zeros(count), np.ones(count), np.ones((count, 1)), ("Intercept",))
    return phi, effect.extended(NewRows(design, fitted + np.arange(count), joint), known, rng)(np.arange(count))


@pytest.mark.parametrize("district", [1, 3, 9])
@pytest.mark.parametrize(
    ("spatial", "kind"), [("car", "rook"), ("sar", "rook"), ("sar", "asymmetric"), ("car", "dense"), ("sar", "dense")]
)
def test_new_effects_have_the_conditional_law(spatial, kind, district):
    places, fitted = lattice(district)
    (C, joint), rng = weights(kind, places), np.random.default_rng(1)
    levels = np.array([0.3, 0.31, 0.9, 0.902, 0.999])  # the near pairs share a factorisation
    rho, tau = rng.choice(levels, DRAWS), rng.uniform(0.5, 4, DRAWS)
    phi, drawn = draw(spatial, joint, fitted, rho, tau)
    for level in levels:
        Q, chosen = precision(C, spatial, level, 1)[fitted:], rho == level
        errors = drawn[chosen] + np.linalg.solve(Q[:, fitted:], Q[:, :fitted] @ phi)
        white, noise = errors * np.sqrt(tau[chosen, None]) @ np.linalg.cholesky(Q[:, fitted:]), chosen.sum() ** -0.5
        np.testing.assert_allclose(white.mean(0), 0, atol=5 * noise)
        np.testing.assert_allclose(white.T @ white / len(white), np.eye(len(Q)), atol=6 * noise)


def test_the_new_links_alone_give_the_same_draws_under_sar():
    places, fitted = lattice(3)
    (C, joint), rho = weights("rook", places), np.full(5, 0.9)
    own, C[:fitted, :fitted] = Neighbours(sp.csr_array(C[:fitted, :fitted])), 0
    np.testing.assert_allclose(
        draw("sar", Neighbours(sp.csr_array(C)), fitted, rho, rho, own)[1], draw("sar", joint, fitted, rho, rho)[1]
    )


@pytest.mark.parametrize("kind", ["rook", "dense"])
def test_a_remote_pair_takes_random_effects_and_leaves_the_others_alone(kind):
    (places, fitted), rho = lattice(3), np.full(50, 0.9)
    with pytest.warns(UserWarning, match="2 new areas with no fitted neighbour: 0, 1"):
        phi, drawn = draw("car", weights(kind, np.insert(places, fitted, [[40, 0], [41, 0]], 0))[1], fitted, rho, rho)
    assert np.isin(drawn[:, :2], phi).all()
    np.testing.assert_allclose(drawn[:, 2:], draw("car", weights(kind, places)[1], fitted, rho, rho)[1])


@pytest.mark.parametrize(("kind", "fault"), [("asymmetric", "needs symmetric"), ("dense", "At most 5 new areas")])
def test_the_approximation_is_labelled(monkeypatch, kind, fault):
    monkeypatch.setattr(new_areas, "MOST_DENSE_NEW", 5)
    (places, fitted), rho = lattice(3), np.full(DRAWS, 0.9)
    C, joint = weights(kind, places)
    with pytest.warns(UserWarning, match="approximation|no fitted neighbour") as caught:
        phi, drawn = draw("car", joint, fitted, rho, np.ones(DRAWS))
    assert fault in str(caught[0].message)
    links = C[fitted, :fitted]
    expected = [0.9 * links @ phi / links.sum(), 1 / links.sum()]
    np.testing.assert_allclose([drawn[:, 0].mean(), drawn[:, 0].var()], expected, atol=0.02)
