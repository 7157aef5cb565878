"""What every set and every term must do."""

import copy

import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

import torchpp
from tests.sets.catalogue import CASES

STEP = 0.7


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


every = over(CASES)


def test_the_catalogue_covers_every_public_name():
    public = {*torchpp.sets.__all__, *torchpp.terms.__all__} - {"ConvexSet", "ProximalTerm"}
    assert public <= {case.name for case in CASES}


@every
def test_is_firmly_nonexpansive(case):
    z = case.points(60)
    x = case.term().resolvent(z, STEP).flatten(1)
    dz, dx = z.flatten(1) - z.flatten(1)[:, None], x - x[:, None]
    assert (dx * (dx - dz)).sum(-1).max() < 1e-12


@every
def test_meets_the_optimality_condition(case):
    """(z − x)/step is a subgradient at x, tried on feasible points both near x and far from it."""
    term, parameters = case.term(), [np.array(parameter) for parameter in case.parameters]
    z = case.points(20)
    z = torch.cat((z, z + 0.01 * case.points(20, seed=1)))
    x = term.resolvent(z, STEP).numpy()
    assert max(case.violation(point, *parameters) for point in x) < 1e-13
    values = np.array([case.value(point, *parameters) for point in x])
    x = x.reshape(len(x), -1)
    slopes = (z.flatten(1).numpy() - x) / STEP
    tangents = values[:, None] + ((x - x[:, None]) * slopes[:, None]).sum(-1)
    assert (tangents - values).max() < 1e-12


@every
def test_a_batch_matches_its_elements(case):
    z, steps = case.points(6).unflatten(0, (3, 2)), torch.tensor([[0.3], [1.0], [4.0]]).double()
    variants = [case.tensors(), [1.25 * parameter for parameter in case.tensors()]]
    batched = case.build(*map(torch.stack, zip(*variants, strict=True)))
    x, shared = batched.resolvent(z, steps), batched.resolvent(z[0, 0], STEP)
    for j, parameters in enumerate(variants):
        single = case.build(*parameters)
        assert_close(shared[j] if parameters else shared, single.resolvent(z[0, 0], STEP))
        for i in range(3):
            assert_close(x[i, j], single.resolvent(z[i, j], steps[i, 0]), atol=1e-13, rtol=0)


@every
def test_an_empty_batch_stays_empty(case):
    assert case.term()(case.points(0)).shape == (0, *case.shape)


@every
def test_nan_stays_in_its_own_element(case):
    term, z = case.term(), case.points(3)
    clean = term(z)
    z[1] = torch.nan
    x = term(z)
    assert x[1].isnan().all()
    assert_close(x[::2], clean[::2])


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_keeps_the_dtype_of_the_point(case, dtype):
    z = case.points(8).to(dtype)
    expected = case.term()(z.double()).to(dtype)
    for term in (case.term(), case.build(*case.parameters), case.term().float()):
        assert_close(term(z), expected)


@every
def test_only_tensors_fix_the_dtype_of_a_problem(case):
    anchor = case.points(1).flatten().float()
    for term, dtype in (
        (case.build(*case.parameters), torch.float32),
        (
            case.build(*case.tensors(torch.float32)).double(),
            torch.float64 if case.parameters else torch.float32,
        ),
    ):
        solution = torchpp.solve(torchpp.Inclusion(lambda z: z - 1, term), anchor, select="any", tol=1e-4)
        assert solution.point.dtype == dtype
        assert_close(solution.point, term(torch.ones(case.shape, dtype=dtype)).flatten(), atol=1e-2, rtol=0)


@pytest.mark.cpu
@over([case for case in CASES if not case.syncs])
def test_follows_to_and_never_reads_a_value_on_the_host(case):
    for term in (case.term(), case.build(*case.parameters)):
        assert term.to("meta")(case.points(2).to("meta")).is_meta


@every
def test_leaves_its_inputs_unchanged(case):
    z, parameters = case.points(5), case.tensors()
    term = case.build(*parameters)
    term(z)
    term.load_state_dict({name: 2 * value for name, value in term.state_dict().items()})
    assert_close([z, *parameters], [case.points(5), *case.tensors()], atol=0, rtol=0)


@every
def test_a_copy_follows_the_state_that_it_loads(case):
    z, other = case.points(5), case.build(*(1.25 * parameter for parameter in case.tensors()))
    term = copy.deepcopy(case.term())
    term.load_state_dict(other.state_dict())
    assert_close(term(z), other(z))


@every
def test_the_default_anchor_is_in_the_domain(case):
    centre = case.term()._flat_centre(case.points(1).flatten() * 0).reshape(case.shape)
    assert case.violation(centre.numpy(), *map(np.array, case.parameters)) < 1e-13


@every
def test_derivatives_match_finite_differences(case):
    inputs = [case.points(6), torch.tensor(STEP).double(), *case.tensors()]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert gradcheck(lambda z, step, *rest: case.build(*rest).resolvent(z, step), inputs, fast_mode=True)


@every
def test_the_double_backward_trick_gives_jacobian_products(case):
    inputs = [tensor.requires_grad_() for tensor in (case.points(6), *case.tensors())]
    generator = torch.Generator().manual_seed(0)
    tangents = [torch.randn(tensor.shape, generator=generator).double() for tensor in inputs]

    def moved(h):
        z, *parameters = (tensor + h * tangent for tensor, tangent in zip(inputs, tangents, strict=True))
        return case.build(*parameters).resolvent(z, STEP)

    x = moved(0)
    cotangent = torch.zeros_like(x, requires_grad=True)
    (product,) = grad(grad(x, inputs, cotangent, create_graph=True), cotangent, tangents)
    assert_close(product, (moved(1e-6) - moved(-1e-6)) / 2e-6, atol=1e-7, rtol=0)


@every
def test_second_derivatives_are_right_or_raise(case):
    inputs = [tensor.requires_grad_() for tensor in (case.points(4), *case.tensors())]

    def check():
        return gradgradcheck(lambda z, *rest: case.build(*rest).resolvent(z, STEP), inputs, fast_mode=True)

    if case.name in ("PSDCone", "Spectraplex"):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            check()
    else:
        assert check()


@every
def test_the_jacobian_at_a_kink_is_symmetric_and_between_0_and_1(case):
    term = case.term()
    zeros = torch.zeros(case.shape).double()
    for z in (zeros, zeros + 1, term(zeros), term(case.points(2)[1])):
        jacobian = torch.autograd.functional.jacobian(term, z).reshape(z.numel(), -1)
        assert_close(jacobian, jacobian.T)
        assert (torch.linalg.eigvalsh(jacobian) - 0.5).abs().max() < 0.5 + 1e-12
