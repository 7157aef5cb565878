import ast
import importlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import torchpp

PACKAGE = Path(torchpp.__file__).parent
LAYERS = [
    "_batch _copies _deadline _kernel _linalg _opaque _pickles _precision _status _ranks _unreadable",
    "_complementarity",
    "sets terms",
    "operators",
    "_problems",
    "methods",
    "_driver",
    "_gradients _higher_derivatives _files _monitors _saved _transforms _watch",
    "_api _load _layer _layer_starts distributed openspiel optim",
    "_cli __init__ __main__",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
PUBLIC = {
    "": "ConvergenceWarning EquilibriumLayer Game Inclusion MatrixGame Report Solution Status TreeGame "
    "check_monotone distributed iterate load methods openspiel operators optim sets solve terms",
    ".methods": "AnchoredExtragradient AugmentedLagrangian Extragradient ForwardBackward GoldenRatio "
    "InertialTseng InteriorPoint LogitPath Method Newton Optimistic PrimalDual ProximalPoint Tseng "
    "WorkingSet",
    ".sets": "Affine Ball Box CappedSimplex ConvexSet HalfSpace Intersection L1Ball NonNegative "
    "PSDCone Polyhedron Product SecondOrderCone Simplex Spectraplex Sublevel",
    ".terms": "Entropy GroupNorm L1Norm ProximalTerm Resolvent Scaled SeparableSum Shifted SquaredNorm",
    ".operators": "Affine ConvexGradient Gradient MonotoneConv2d MonotoneLinear MonotoneNetwork "
    "Monotonized Operator",
    ".optim": "Extragradient Optimistic",
    ".openspiel": "from_game to_policy",
    ".distributed": "init_process_group solve_batch split_rows split_sum",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    upward = {
        (path.relative_to(PACKAGE).as_posix(), module.split(".")[1])
        for path in PACKAGE.rglob("*.py")
        for module in imports(path)
        if module.startswith("torchpp.")
        and DEPTH[module.split(".")[1]] > DEPTH[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    }
    assert upward == {("_driver/records.py", "_saved")}


def test_the_driver_and_the_gradients_do_not_ask_what_kind_of_problem_they_hold():
    for path in [*(PACKAGE / "_driver").glob("*.py"), PACKAGE / "_gradients.py"]:
        asked = r"(isinstance|issubclass)\(.*(Task|Game|Inclusion|Table)\b|type\(.*task\)|\bKind\b|task\.kind"
        assert not re.search(asked, path.read_text(encoding="utf-8")), path


def test_methods_has_one_folder_for_each_algorithm():
    assert len(list((PACKAGE / "methods").glob("*.py"))) <= 5


def test_only_public_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = Counter(
        node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    public = Counter(name for names in PUBLIC.values() for name in names.split())
    assert [name for name, count in classes.items() if count > max(1, public[name])] == []


def test_no_solver_uses_numpy():
    paths = [path for layer in ("methods", "_driver", "_linalg") for path in (PACKAGE / layer).rglob("*.py")]
    paths += [PACKAGE / "_gradients.py", *PACKAGE.rglob("*backward.py"), *PACKAGE.rglob("adjoint.py")]
    assert paths
    assert not [path for path in paths if "numpy" in imports(path)]


@pytest.mark.parametrize(("module", "names"), PUBLIC.items())
def test_the_public_names_are_these_and_are_in_the_manual(module, names):
    loaded = importlib.import_module(f"torchpp{module}")
    assert sorted(loaded.__all__) == sorted(names.split())
    manual = "".join(page.read_text(encoding="utf-8") for page in (PACKAGE.parent / "docs").glob("*.md"))
    for name in names.split():
        assert getattr(loaded, name)
        assert re.search(rf"\b{name}\b", manual), f"{name} is not documented"


def test_status_codes_keep_their_numbers():
    names = (
        "CONVERGED RUNNING MAX_STEPS MAX_SECONDS STOPPED NOT_NEAREST PRECISION_LIMIT NOT_FINITE INVALID_STEP "
        "DISCONTINUOUS DIVERGED RANDOM_OPERATOR"
    )
    assert [(status.value, status.name) for status in torchpp.Status] == list(enumerate(names.split()))


def test_a_plain_solve_needs_no_extra():
    code = (
        "import sys, torchpp; assert torchpp.solve(torchpp.MatrixGame([[1, 0], [0, 2]])).converged; "
        "print(*{'scipy', 'matplotlib', 'pandas', 'openpyxl', 'pyspiel'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
