import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchpp
from torchpp.operators import MonotoneNetwork
from torchpp.sets import NonNegative


def layer_and_contexts(count, **options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model, contexts = MonotoneNetwork(4, context_size=2, modulus=0.5), torch.randn(count, 2)

    def build(operator, context):
        return torchpp.Inclusion(operator.given(context), NonNegative())

    return torchpp.EquilibriumLayer(model, build, **options), contexts


@torch.no_grad()
def test_warm_starts_keep_converging_in_float32():
    layer, contexts = layer_and_contexts(32)
    assert all(layer.solve(contexts).converged.all() for _ in range(4))


def test_a_new_network_has_the_same_gradient_in_both_dtypes():
    layer, contexts = layer_and_contexts(5)
    narrow, wide, z = layer.model, copy.deepcopy(layer.model).double(), contexts.repeat(1, 2)
    narrow(z, contexts).square().sum().backward()
    wide(z.double(), contexts.double()).square().sum().backward()
    torch.testing.assert_close(narrow.links[0].grad, wide.links[0].grad.float(), atol=1e-3, rtol=1e-3)


def test_activation_checkpointing_works_without_warm_starts():
    layer, contexts = layer_and_contexts(3, warm_start=False)
    outputs = layer(contexts), checkpoint(layer, contexts, use_reentrant=False)
    plain, recomputed = (torch.autograd.grad(each.sum(), layer.model.lift) for each in outputs)
    torch.testing.assert_close(plain, recomputed)


def test_a_checkpoint_file_is_refused():
    with pytest.raises(TypeError, match="no option 'checkpoint'"):
        layer_and_contexts(1, checkpoint="layer.checkpoint")
