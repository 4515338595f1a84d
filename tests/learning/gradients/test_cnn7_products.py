"""The 7x7 network as matrix products, against torch's own convolutions."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import fedqueue as fq
from fedqueue.learning import build_model, load_data, train
from fedqueue.learning._gradients import cuda_graph
from fedqueue.learning._gradients.cnn7_products import cnn7_logits, products_as_convolutions


@pytest.mark.parametrize(("batch", "classes"), [(1, 10), (5, 3)])
def test_logits_and_gradients_equal_those_of_stock_layers(batch, classes):
    model = build_model("cnn7", classes=classes, seed=1).double()
    first, first_bias, second, second_bias, last, last_bias = weights = list(model.parameters())
    images = torch.from_numpy(np.random.default_rng(0).random((batch, 1, 28, 28)))
    maps = torch.conv2d(torch.conv2d(images, first, first_bias).relu(), second, second_bias).relu()
    theirs = nn.functional.linear(torch.max_pool2d(maps, 2).flatten(1), last, last_bias)
    ours = cnn7_logits(model, images)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each.sin().sum(), weights) for each in (ours, theirs)))


@pytest.mark.parametrize("allowed", [True, False])
def test_products_follow_the_setting_for_convolutions_and_give_their_own_back(monkeypatch, allowed):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", allowed)
    with products_as_convolutions():
        assert torch.backends.cuda.matmul.allow_tf32 == allowed
    assert not torch.backends.cuda.matmul.allow_tf32


@pytest.mark.cuda
@pytest.mark.filterwarnings("error:training goes on without")
def test_a_card_trains_and_scores_by_products_as_the_cpu_does(monkeypatch):
    batches = []
    monkeypatch.setattr(cuda_graph, "cnn7_logits", lambda m, x: batches.append(len(x)) or cnn7_logits(m, x))
    model, data = build_model("cnn7"), load_data("fashion-mnist-slice", standardise=False)
    strategy, split = fq.FedAsync(2), np.split(np.arange(1000), 2)
    schedule = fq.simulate_federation(fq.Fleet([1, 1.7]), strategy, updates=10).schedule
    cpu, card = (
        train(model, data, split, schedule, strategy.rule, batch_size=128, device=name)
        for name in ("cpu", "cuda")
    )
    start, theirs, ours = (
        parameters_to_vector(weight.detach().cpu().contiguous() for weight in each.parameters())
        for each in (model, cpu.model, card.model)
    )
    assert set(batches) == {128, len(data.y_test)}
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()
    np.testing.assert_allclose(card.curve.loss, cpu.curve.loss, rtol=0.002)
