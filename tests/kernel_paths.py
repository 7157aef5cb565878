"""A pytest plugin that says which way a test solves small dense games.

A test takes the tensor path, as do the processes that it starts, unless it is marked `kernel` or named here.
"""

import os

import pytest

from torchpp import _kernel

AS_INSTALLED = {"test_the_code_of_a_page_runs"}
ON_BOTH_PATHS = {
    "test_a_bad_anchor_is_refused_with_the_cause",
    "test_a_batch_of_anchors_shares_one_game",
    "test_a_constant_table_gives_the_projected_anchor",
    "test_a_far_anchor_picks_a_corner",
    "test_a_game_sees_changes_to_its_parameter",
    "test_a_solution_can_start_a_game_that_has_grown",
    "test_a_solution_for_another_anchor_does_not_pass_for_the_nearest",
    "test_a_solution_that_is_not_shown_to_be_nearest_has_its_own_status",
    "test_a_warm_start_at_the_answer_stops_at_the_first_check",
    "test_bad_options_are_refused",
    "test_bad_payoffs_are_refused_with_the_cause",
    "test_hard_families_converge",
    "test_row_minimizes_swaps_the_aims",
    "test_running_out_of_time_has_its_own_status",
    "test_scale_and_shift_change_no_strategy",
    "test_soccer_has_its_published_equilibrium",
    "test_the_default_finds_the_nearest_equilibrium",
}


def pytest_addoption(parser):
    parser.addoption(
        "--kernel",
        action="store_true",
        help="use the compiled kernel in all tests; those that count steps fail",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "kernel: the test needs the compiled kernel")


def pytest_generate_tests(metafunc):
    if metafunc.function.__name__ in ON_BOTH_PATHS:
        metafunc.parametrize("small_game_path", ["tensors", "kernel"], indirect=True)


def take_path(patch, use_kernel):
    patch.setattr(_kernel, "enabled", use_kernel)
    patch.setitem(os.environ, "TORCHPP_KERNEL", str(int(use_kernel)))


@pytest.fixture(autouse=True, scope="session")
def path_of_wider_fixtures(pytestconfig):
    with pytest.MonkeyPatch.context() as patch:
        take_path(patch, _kernel.built and pytestconfig.getoption("kernel"))
        yield


@pytest.fixture(autouse=True)
def small_game_path(request):
    needed = getattr(request, "param", None) == "kernel" or request.node.get_closest_marker("kernel")
    if needed and not _kernel.built:
        pytest.skip("the kernel is not built; `pip install -e .` builds it, given a C compiler")
    with pytest.MonkeyPatch.context() as patch:
        if needed or request.function.__name__ in AS_INSTALLED:
            take_path(patch, _kernel.built)
        yield
