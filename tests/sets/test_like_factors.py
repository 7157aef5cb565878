"""A product that batches its factors must act as the factors do one by one."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchpp
from tests.sets.catalogue import CASES
from torchpp import sets, terms


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def one_by_one(product, function, z):
    blocks = [function(*pair) for pair in zip(product.parts, z.split(product._sizes, -1), strict=True)]
    batch = torch.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return torch.cat([block.expand(*batch, -1) for block in blocks], -1)


def largest(values):
    return values.amax(-1, keepdim=True)


@pytest.mark.parametrize("case", [case for case in CASES if case.term().dimension], ids=lambda c: c.name)
def test_like_factors_act_and_train_as_they_do_alone(case):
    tensors = [[(scale * each).requires_grad_() for each in case.tensors()] for scale in (1, 1.25, 1.5)]
    first, second, third = (case.build(*each) for each in tensors)
    batched = [
        case.build(*(torch.stack((each, scale * each)) for each in case.tensors())) for scale in (1.1, 1.2)
    ]
    literal = case.build(*case.parameters)
    total = terms.SeparableSum(
        first, sets.Simplex(7), second, *batched, literal, third, sets.Ball(shape=1), first, batched[0]
    )
    z, step = noise(3, 1, total.dimension), noise(4, 1, 1, 1).abs()
    x = total.resolvent(z, step[..., 0])
    expected = one_by_one(total, lambda part, block: part._flat_resolvent(block, step), z).expand_as(x)
    assert_close(x, expected)
    if leaves := [each for group in tensors for each in group]:
        assert_close(*(torch.autograd.grad(y, leaves, noise(*x.shape)) for y in (x, expected)))
    for name in ("_flat_centre", "_flat_project_to_domain"):
        expected = one_by_one(total, lambda part, block, name=name: getattr(part, name)(block), z)
        assert_close(getattr(total, name)(z), expected)
    tied = one_by_one(total, lambda part, block: part._tie(block, largest).expand_as(block), z)
    assert_close(total._tie(z, largest), tied)


def simplices(count):
    return sets.Product(*(sets.Simplex(1 + 5 * i % 12, 1.0 + i) for i in range(count)))


@pytest.mark.cpu
def test_more_simplices_take_no_more_calls():
    class Counter(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **(kwargs or {}))

    calls = []
    for product in (simplices(24), simplices(400)):
        z = noise(product.dimension)
        assert_close(product.project(z), one_by_one(product, lambda part, block: part.project(block), z))
        with Counter() as counter:
            product.project(z)
        calls.append(counter.calls)
    assert calls[0] == calls[1]


def test_later_changes_are_seen():
    radius, z = torch.nn.Parameter(torch.tensor(1.0)), torch.zeros(6)
    inner = sets.Product(sets.Simplex(2, radius), sets.Simplex(2, 2))
    product = sets.Product(sets.Simplex(2, 4), inner)
    assert product.project(z)[::2].tolist() == [2, 0.5, 1]
    radius.data.fill_(6)
    assert product.project(z)[::2].tolist() == [2, 3, 1]
    product.load_state_dict({name: 2 * value for name, value in product.state_dict().items()})
    assert product.project(z)[::2].tolist() == [4, 6, 2]
    inner.parts[1] = sets.Box(7, 8, shape=2)
    assert product.project(z)[::2].tolist() == [4, 6, 7]
    for other in (copy.deepcopy(product), pickle.loads(pickle.dumps(product))):
        other.parts[0].radius.fill_(0)
        assert other.project(z)[::2].tolist() == [0, 6, 7]
    assert product.project(z)[0] == 4


def test_a_first_call_in_inference_mode_does_not_bar_gradients():
    product = simplices(5)
    z = noise(product.dimension)
    with torch.inference_mode():
        product.project(z)
    assert torch.autograd.gradcheck(product.project, z.requires_grad_(), fast_mode=True)


def test_a_users_set_gets_only_its_own_block():
    shapes = []

    class Positive(sets.ConvexSet):
        event_shape = (2,)

        def project(self, z):
            shapes.append(z.shape)
            return z.relu()

    def resolvent(z, step):
        return own.project(z)

    own = Positive()
    parts = [own, terms.Scaled(own, 2), terms.Resolvent(resolvent, shape=2)] * 2
    z = noise(3, 12)
    assert_close(terms.SeparableSum(*parts)(z), z.relu())
    assert shapes == [(3, 2)] * 6


def test_a_solve_on_many_simplices_finds_each_ones_answer():
    product = simplices(30)
    target, slopes = noise(product.dimension), torch.arange(1.0, 31).double() ** 2
    slopes = slopes.repeat_interleave(torch.tensor(product._sizes))
    solution = torchpp.solve(torchpp.Inclusion(lambda z: slopes * (z - target), product))
    expected = one_by_one(product, lambda part, block: part.project(block), target)
    assert_close(solution.point, expected, atol=1e-5, rtol=0)
