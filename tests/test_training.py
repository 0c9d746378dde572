"""The script that trains the screen: its simulations, and its agreement with the network that is shipped."""

from pathlib import Path

import numpy as np
import pytest

from hnn_cli.solvers.screen import network


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])
def test_a_seed_gives_one_finite_example_whose_errors_cost_only_where_it_is_seen(seed):
    from training.examples import simulate_example

    example, again = simulate_example(seed), simulate_example(seed)
    assert np.array_equal(example.cells.reflectance, again.cells.reflectance)
    assert np.isfinite(example.cells.reflectance).all()
    assert example.truth.min() >= 0 and example.truth.max() <= 1 + 1e-6
    assert np.array_equal(example.cost > 0, example.cells.seen)


def test_numpy_runs_the_network_that_pytorch_trains():
    torch = pytest.importorskip("torch")
    from training.train import Model

    torch.manual_seed(0)
    model = Model().half().float()  # The weights are stored as float16.
    fine, coarse = (
        torch.randn(1, network.FINE_FEATURES, 40, 64),
        torch.randn(1, network.COARSE_FEATURES, 20, 32),
    )
    traits = torch.rand(1, network.TRAITS, 1, 1)
    expected = network.forward(model, fine, coarse, traits)[0, 0].detach()
    found = network.Network(model.weights()).log_odds(
        fine[0].numpy(), coarse[0].numpy(), traits.numpy().ravel()
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
