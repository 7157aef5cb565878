import math

import pytest
import torch
from torch.autograd import gradcheck

from torchpp import Inclusion, solve, terms

GAINS = torch.tensor([1.0, 0.0, 5.0], dtype=torch.float64)
REFERENCES = torch.tensor([[0.2, 0.8, 0.0], [0.5, 0.3, 0.2]], dtype=torch.float64)


@pytest.mark.parametrize("given", [{"reference": 7 * REFERENCES}, {"log_reference": REFERENCES.log() - 2000}])
def test_the_best_policy_is_the_tilted_reference(given):
    solution = solve(Inclusion(lambda z: -GAINS.expand_as(z), terms.Entropy(3, 0.5, **given)))
    assert solution.converged.all()
    assert torch.allclose(solution.point, (REFERENCES.log() + GAINS / 0.5).softmax(-1), atol=1e-7)
    assert solution.point[0, 2] == solution.anchor[0, 2] == 0


def test_the_resolvent_has_gradients_beside_a_zero():
    def resolvent(z, weight, reference):
        return terms.Entropy(3, weight, reference=reference * (REFERENCES > 0)).resolvent(z, 0.7)

    assert gradcheck(resolvent, [each.clone().requires_grad_() for each in (GAINS / 5, GAINS[0], REFERENCES)])


def test_a_sum_keeps_each_blocks_own_reference():
    first, second = REFERENCES
    parts = [terms.Entropy(3, reference=first), terms.Entropy(3, reference=second), terms.Entropy(3)]
    parts.append(terms.Entropy(3, log_reference=second))
    joined = terms.SeparableSum(*parts).resolvent(GAINS.repeat(4), 2.0)
    assert torch.allclose(joined, torch.cat([part.resolvent(GAINS, 2.0) for part in parts]))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"reference": [1, 1]}, r"shape \(..., 3\)"),
        ({"reference": [1, -1, 1]}, "negative at index 1"),
        ({"log_reference": [-math.inf] * 3}, "forbids every action"),
        ({"reference": [1, 1, 1], "log_reference": [0, 0, 0]}, "not both"),
    ],
)
def test_a_bad_reference_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        terms.Entropy(3, **given)
