import pytest
import torch
from torch.testing import assert_close

from torchpp import sets, terms


@pytest.mark.parametrize("term", [terms.L1Norm(0), terms.GroupNorm([0, 0, 1], 0)], ids=repr)
def test_a_zero_weight_is_the_identity_even_at_zero(term):
    assert_close(torch.autograd.functional.jacobian(term, torch.zeros(3)), torch.eye(3))


def test_groups_of_very_different_sizes_keep_their_digits():
    x = terms.GroupNorm([0, 1, 0, 1], [2.5e30, 2.5e-30])(torch.tensor([3e30, 3e-30, 4e30, 4e-30]))
    assert_close(x, torch.tensor([1.5e30, 1.5e-30, 2e30, 2e-30]), atol=0, rtol=1e-6)


def test_a_users_function_may_work_in_place():
    z, step = torch.full((2, 3), 6.0), torch.tensor([1.0, 2.0])
    x = terms.Resolvent(lambda z, step: z.div_(step.add_(1))).resolvent(z, step)
    assert x.tolist() == [[3, 3, 3], [2, 2, 2]]
    assert (z == 6).all()
    assert step.tolist() == [1, 2]


def test_a_users_module_follows_to():
    term = terms.Resolvent(terms.SquaredNorm(torch.ones(2))).double()
    assert [tensor.dtype for tensor in term.buffers()] == [torch.float64]


def test_the_domain_passes_through_scaling_shifting_and_sums():
    own = terms.Resolvent(lambda z, step: z.relu(), domain=sets.NonNegative(1))
    term = terms.SeparableSum(terms.Shifted(terms.Scaled(terms.Entropy(2), 3), 1), own, terms.L1Norm(shape=1))
    assert term._flat_project_to_domain(torch.tensor([5.0, 0, -2, -2])).tolist() == [2, 1, 0, -2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: terms.L1Norm([1, -1]), "weight is negative at index 1"),
        (lambda: terms.SquaredNorm(-1), "weight is negative"),
        (lambda: terms.GroupNorm([0, 2]), "no gaps"),
        (lambda: terms.GroupNorm([0, 0.5]), "not a non-negative integer at index 1"),
        (lambda: terms.GroupNorm([[0, 1], [2, 3]]), r"groups must have shape \(n,\)"),
        (lambda: terms.GroupNorm([0, 0, 1], [1, 1, 1]), "one entry for each group"),
        (lambda: terms.GroupNorm([0], -1), "weight is negative"),
        (lambda: terms.Entropy(2, 0), "weight must be positive"),
        (lambda: terms.Scaled(terms.L1Norm(), 0), "factor is zero"),
        (lambda: terms.Scaled(abs, 1), "must be a ProximalTerm"),
        (lambda: terms.Shifted(terms.Entropy(2), [1, 2, 3]), "does not fit shape"),
        (lambda: terms.SeparableSum(terms.L1Norm()), "Give it a shape"),
        (lambda: terms.Resolvent(3), "must be callable"),
        (lambda: terms.Resolvent(torch.sub, shape=3, domain=sets.Simplex(2)), "domain's is"),
        (lambda: terms.Resolvent(lambda z, step: z[:1])(torch.ones(2)), "returned shape"),
        (lambda: terms.L1Norm().resolvent(torch.ones(2), 0), "step is not positive"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
