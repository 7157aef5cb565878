"""Variables that are tensors with a shape, or tuples or dicts of them."""

import copy
import io

import pytest
import torch
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck

from torchpp import ConvergenceWarning, EquilibriumLayer, Inclusion, Solution, check_monotone, methods, solve
from torchpp.operators import Affine, Gradient, MonotoneConv2d
from torchpp.sets import Ball, Box, Intersection, NonNegative, Polyhedron, PSDCone, Simplex, Sublevel
from torchpp.terms import L1Norm, Resolvent, Scaled

SHAPE = {"w": (2, 3), "p": 4, "t": ()}


def random(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(
        torch.empty(0).device
    )


def close(actual, expected, atol=1e-6):
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


def coupled(b):
    """Strongly monotone on `SHAPE`, for b of shape (..., 11)."""

    def F(z):
        w, p, t = z["w"], z["p"], z["t"]
        return {
            "t": t + t**3 - b[..., 10] - p[..., 0],
            "w": w + w**3 - b[..., :6].unflatten(-1, (2, 3)) + p[..., None, 1:],
            "p": 4 * p - b[..., 6:10] + torch.cat([t[..., None], -w.sum(-2)], -1),
        }

    return Inclusion(F, {"w": L1Norm(0.1), "p": Simplex(4), "t": None}, shape=SHAPE)


def blurred(kernel, b, **options):
    def F(z):
        return z + nn.functional.conv2d(z.reshape(-1, 1, 3, 3), kernel, padding=1).reshape(z.shape) - b

    return Inclusion(F, shape=(1, 3, 3), **options)


def test_an_image_is_one_variable():
    kernel, b = 0.2 * random(1, 1, 3, 3), random(2, 1, 3, 3, seed=1)
    units = torch.eye(9, dtype=torch.float64)
    matrix = units + nn.functional.conv2d(units.reshape(9, 1, 3, 3), kernel, padding=1).reshape(9, 9).T
    solution = solve(blurred(kernel, b), torch.zeros_like(b))
    assert solution.point.shape == solution.v.shape == (2, 9)
    close(solution.variables, torch.linalg.solve(matrix, b.reshape(2, 9).T).T.reshape(b.shape))


def test_each_variable_has_its_own_set_and_the_point_follows_the_order_of_shape():
    targets = {"t": random(5), "p": random(5, 4), "w": random(5, 2, 3)}
    problem = Inclusion(
        lambda z: {key: z[key] - target for key, target in targets.items()},
        {"p": Simplex(4), "t": None, "w": Ball()},
        shape=SHAPE,
    )
    solution = solve(problem, {"w": torch.zeros(2, 3).double(), "p": [0.25] * 4, "t": targets["t"]})
    w = targets["w"] / targets["w"].norm(dim=(1, 2), keepdim=True).clamp(min=1)
    close(solution.variables, {"w": w, "p": Simplex(4).project(targets["p"]), "t": targets["t"]})
    close(solution.point[:, :6], w.flatten(1))
    assert "variables['w']" in str(solution)


@pytest.mark.parametrize("method", [None, methods.Tseng()])
def test_a_tuple_is_solved_nearest_its_anchor(method):
    def F(z):
        excess = z[0].sum((-2, -1)) + z[1] - 1
        return excess[..., None, None].expand_as(z[0]), excess

    x, t = random(2, 2), random(seed=1)
    shift = (x.sum() + t - 1) / 5
    solution = solve(Inclusion(F, shape=((2, 2), ())), (x, t), method=method, tol=1e-4 if method else None)
    close(solution.variables, (x - shift, t - shift), atol=1e-2 if method else 1e-5)


def test_a_users_function_in_a_set_gets_shaped_points():
    def columns(x):
        return x.square().sum(-2) - 1

    b = 3 * random(3, 2)
    for B in (Sublevel(columns), Intersection(Sublevel(columns), Box(-9, 9))):
        close(solve(Inclusion(lambda z: z - b, B, shape=(3, 2))).variables, b / b.norm(dim=0))
        assert B.event_shape is None
    weights = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)
    ridge = Scaled(Resolvent(lambda z, step: z / (1 + step * weights)), 2.0)
    close(solve(Inclusion(lambda z: z - b, ridge, shape=(3, 2))).variables, b / (1 + 2 * weights))


@pytest.mark.parametrize(
    "make",
    [
        lambda size: NonNegative(),
        lambda size: Box(-size[0], 0.5),
        lambda size: Ball(size),
        lambda size: L1Norm(size[0]),
        lambda size: Intersection(Ball(size[0]), NonNegative()),
    ],
)
def test_a_term_that_fits_any_length_acts_on_the_whole_of_its_variable(make):
    b = random(3, 2, 2, 3)
    terms = [make(random(2, seed=seed).abs()) for seed in range(3)]
    problem = Inclusion(lambda z: [x - y for x, y in zip(z, b, strict=True)], terms, shape=[(2, 3)] * 3)
    expected = [term.resolvent(y.flatten(1), 1.0).reshape(y.shape) for term, y in zip(terms, b, strict=True)]
    close(solve(problem, tuple(b)).variables, tuple(expected))


def test_a_set_may_be_stated_on_the_flat_point():
    b = random(2, 2)
    solution = solve(Inclusion(lambda z: z - b, Polyhedron(A_eq=[[1, 1, 1, 1]], b_eq=[0]), shape=(2, 2)))
    close(solution.variables, b - b.mean())
    close(solution.multipliers["A_eq"], b.mean()[None])


def test_a_potential_of_shaped_variables_alone_and_in_a_sum():
    b = random(4, 2, 3)
    energy = Gradient(lambda z: (z - b).square().sum((-2, -1)))
    close(solve(Inclusion(energy, shape=(2, 3)), torch.zeros_like(b)).variables, b)
    close(solve(Inclusion(0.5 * energy + (lambda z: z) - b, shape=(2, 3))).variables, b)
    energy = Gradient(lambda z: (z[0] - 1).square().sum(-1) + (z[1] - z[0][..., 0] - 1).square())
    assert solve(Inclusion(energy, shape=(2, ()))).point.tolist() == pytest.approx([1, 1, 2])


def test_a_convolution_tells_its_batch_and_its_modulus_also_in_a_sum():
    torch.manual_seed(0)
    conv, context = MonotoneConv2d(2, 3, 0.5, context_channels=1).double(), random(5, 1, 4, 4)
    b = random(5, 2, 4, 4, seed=1)
    for F in (conv.given(context), 2 * conv.given(context) - b):
        solution = solve(Inclusion(F, NonNegative(), shape=(2, 4, 4)))
        z = solution.variables
        close(z, (z - F(z)).relu())
        assert solution.error_bound.shape == (5,)
        assert (solution.error_bound < 1e-5).all()


@pytest.mark.parametrize("shape", [(), (1,), (1, 3), (3, 1), ((1,), ()), SHAPE])
def test_a_solution_is_a_start_and_keeps_its_form_in_a_file(shape, tmp_path):
    problem = Inclusion(None, NonNegative(), shape=shape)
    anchor = problem._stated(random(1, 3, problem._variables.dimension))
    solution = solve(problem, anchor)
    assert solution.converged.shape == (1, 3)
    solution.save(tmp_path / "solution")
    loaded = Solution.load(tmp_path / "solution", device=solution.point.device)
    close(loaded.variables, solution.variables)
    for start in (loaded, loaded.variables):
        close(solve(problem, anchor, start=start).variables, solution.variables)


def test_a_flat_point_is_an_anchor_too():
    problem = coupled(random(11))
    solution = solve(problem)
    assert solve(problem, solution.point, start=solution.point, select="any").steps == 0


def test_a_checkpoint_resumes_a_solve_that_had_a_start(tmp_path):
    b = random(1, 3)
    problem, path = Inclusion(lambda z: z**3 + z - b[..., None], shape=(3, 1)), tmp_path / "checkpoint"
    options = {
        "anchor": torch.zeros_like(b)[..., None],
        "method": methods.Tseng(),
        "select": "any",
        "tol": 1e-3,
    }
    whole = solve(problem, start=b[..., None], **options)
    with pytest.warns(ConvergenceWarning):
        solve(problem, start=b[..., None], max_steps=3, checkpoint=path, **options)
    resumed = solve(problem, checkpoint=path, **options)
    assert resumed.steps == whole.steps
    close(resumed.variables, whole.variables, atol=1e-12)


def test_check_monotone_answers_in_the_variables_form():
    assert check_monotone(coupled(random(11)), max_calls=100) is None
    x, y = check_monotone(Inclusion(lambda z: {"a": z["a"], "b": -z["b"]}, shape={"a": (2, 2), "b": ()}))
    assert (x["a"] - y["a"]).square().sum() < (x["b"] - y["b"]).square()


def test_first_and_second_derivatives_match_differences():
    def image(kernel, b, upper):
        return solve(
            blurred(kernel, b, B=Box(-9, upper, shape=(1, 3, 3))), torch.zeros_like(b), tol=1e-11
        ).variables

    def named(b):
        anchor = {"w": b.new_zeros(2, 3), "p": b.new_ones(4), "t": b.new_zeros(2)}
        return tuple(solve(coupled(b), anchor, tol=1e-11).variables.values())

    cases = {
        image: (0.2 * random(1, 1, 3, 3), random(2, 1, 3, 3, seed=1), random(3, 3).abs()),
        named: [random(2, 11)],
    }
    for function, inputs in cases.items():
        inputs = [each.requires_grad_() for each in inputs]
        assert gradcheck(function, inputs, eps=1e-5, fast_mode=True)
        assert gradgradcheck(function, inputs, eps=1e-5, fast_mode=True)


def test_the_nearest_solution_follows_each_part_of_the_anchor():
    def F(z):
        excess = z["x"].sum((-2, -1)) + z["t"] - 1
        return {"x": excess[..., None, None].expand_as(z["x"]), "t": excess}

    x, t = random(2, 2).requires_grad_(), random().requires_grad_()
    solve(Inclusion(F, shape={"x": (2, 2), "t": ()}), {"t": t, "x": x}).variables["t"].backward()
    close((x.grad, t.grad), (torch.full_like(x, -0.2), torch.full_like(t, 0.8)))


@pytest.mark.cpu
def test_vmap_and_grad_match_a_loop():
    kernel = 0.2 * random(1, 1, 3, 3)
    cases = [
        (lambda b: solve(coupled(b)).variables["w"].sum(), random(3, 11)),
        (lambda b: solve(blurred(kernel, b), b).variables.square().sum(), random(3, 2, 1, 3, 3)),
    ]
    for loss, batch in cases:
        expected = torch.stack([torch.autograd.functional.jacobian(loss, b) for b in batch])
        close(func.vmap(func.grad(loss))(batch), expected)


def convolutional(conv, x):
    return Inclusion(lambda z: 4 * z + conv(z) - x, NonNegative(), shape=x.shape[1:])


def test_a_layer_maps_images_to_images_and_starts_warm():
    torch.manual_seed(0)
    layer = EquilibriumLayer(nn.Conv2d(2, 2, 3, padding=1), convolutional, select="any")
    x = random(5, 2, 4, 4).float()
    z = nn.Sequential(nn.Identity(), layer)(x)
    close(z, (z - 0.2 * (4 * z + layer.model(z) - x)).relu(), atol=1e-4)
    z.sum().backward()
    assert layer.model.weight.grad.any()
    torch.save(copy.deepcopy(layer), io.BytesIO())
    assert layer.solve(x.flip(0)).steps == 0


def test_a_layer_returns_a_dict_and_infers_its_batch():
    b = random(6, 11).float()
    layer = EquilibriumLayer(nn.Identity(), lambda _, b: coupled(b))
    close(layer(b)["p"][3], solve(coupled(b[3].double())).variables["p"].float(), atol=1e-4)


def test_moving_a_set_moves_the_problem_that_has_sized_it():
    ball = Ball(torch.tensor(2.0))
    problem = Inclusion(None, {"a": ball}, shape={"a": (2, 2)})
    ball.double()
    assert solve(problem).point.dtype == torch.float64


@pytest.mark.parametrize(
    ("F", "B", "shape", "anchor", "message"),
    [
        (None, None, (2, 0), None, "positive integer, not 0"),
        (None, None, (3, None), None, "positive integer, not None"),
        (None, None, {}, None, "at least one key"),
        (None, None, {"a": {"b": 2}}, None, r"shape\['a'\]: each size"),
        (None, {"w": None}, None, None, "needs shape in the same form"),
        (None, {"w": None}, SHAPE, None, r"B has keys \['w'\], but shape has"),
        (None, (None, 3), (2, (3,)), None, r"B\[1\] must be a set"),
        (None, Simplex(3), (2, 3), None, r"\(Simplex\) has points of shape \(3,\), but the variable has"),
        (None, PSDCone(2), (1, 4), None, "Give it that shape"),
        (None, None, (2, 3), torch.zeros(3, 2), r"anchor has shape \(3, 2\), but must end in \(2, 3\)"),
        (None, None, SHAPE, (1, 2, 3), "anchor must be a dict with keys"),
        (None, None, ((), ()), (1, None), r"anchor\[1\] must be a tensor"),
        (None, None, {"a": 2}, {"a": [0, torch.nan]}, r"anchor\['a'\]\[1\] is nan"),
        (None, NonNegative(2), None, {"a": [0, 1]}, "needs an Inclusion whose shape is a dict"),
        (lambda z: z.mT, None, (2, 3), None, r"F\(z\) has shape \(3, 2\), but must end in \(2, 3\)"),
        (lambda z: z["w"], None, SHAPE, None, r"F\(z\) must be a dict"),
        (lambda z: (z[0], 0), None, ((), ()), None, r"F\(z\)\[1\] must be a tensor"),
        (Affine([[1]]), None, {"a": 1}, None, "Affine maps one tensor"),
        (Affine([[1]]), None, 2, None, "F has 1, shape has 2"),
    ],
)
def test_what_does_not_fit_the_shape_is_named(F, B, shape, anchor, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(Inclusion(F, B, shape=shape), anchor)
