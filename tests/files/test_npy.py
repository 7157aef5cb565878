import numpy as np
import pytest

from torchpp._files import InputError, Source, read_game


@pytest.fixture
def path(tmp_path):
    return tmp_path / "game.npy"


@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", ">f8", "i8", "u1", "?"])
@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
def test_real_arrays_and_batches_become_float64(path, dtype, shape):
    stored = np.asfortranarray(np.arange(12).reshape(shape).astype(dtype))
    np.save(path, stored)
    table = read_game(Source.of_path(path))
    assert table.payoffs.dtype == np.float64
    assert np.array_equal(table.payoffs, stored)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 2), complex), "complex numbers"),
        (np.array([["a"]]), "real numbers"),
        (np.ones((0, 3)), "empty"),
        (np.ones(3), r"shape \(3,\)"),
        (np.array(1.0), r"shape \(\)"),
        (np.ones((1, 1, 1, 1)), r"shape \(1, 1, 1, 1\)"),
        (np.array([[1, 2], [np.nan, 4]]), r"entry \[1, 0\] is nan"),
    ],
)
def test_an_array_that_is_no_game_is_refused(path, array, message):
    np.save(path, array)
    with pytest.raises(InputError, match=message):
        read_game(Source.of_path(path))


def test_a_pickle_is_never_run(path):
    marker = path.with_name("ran")

    class Trap:
        def __reduce__(self):
            return marker.touch, ()

    np.save(path, np.array([[Trap()]]))
    with pytest.raises(InputError, match="pickled"):
        read_game(Source.of_path(path))
    assert not marker.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:20],
        lambda data: data[:-1],
        lambda data: data + data,
        lambda data: data.replace(b"}", b"("),
        lambda data: data[:6] + b"\x09" + data[7:],
        lambda data: data.replace(b"(2, 2), }" + b" " * 18, b"(1000000000, 1000000000), }"),
    ],
)
def test_a_damaged_file_is_refused(path, damage):
    np.save(path, np.eye(2))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        read_game(Source.of_path(path))
