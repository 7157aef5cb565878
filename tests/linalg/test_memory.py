import pytest

from torchpp._linalg import memory

pytestmark = pytest.mark.cpu
MACHINE = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:    1000 kB\n"}
VERSION_2 = {
    "proc/self/cgroup": "0::/jobs/one\n",
    "sys/fs/cgroup/jobs/one/memory.max": "max\n",
    "sys/fs/cgroup/jobs/memory.max": "5000\n",
    "sys/fs/cgroup/jobs/memory.current": "3000\n",
    "sys/fs/cgroup/jobs/memory.stat": "anon 2500\ninactive_file 500\n",
}
# A container sees its own group at the mount, under the host's name for it.
VERSION_1 = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/one\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "7000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000\n",
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(("files", "left"), [({}, 1024000), (VERSION_2, 2500), (VERSION_1, 6000)])
def test_the_tightest_limit_counts(system, files, left):
    system(MACHINE | files)
    assert memory.available_memory() == left


def test_a_limit_on_the_address_space_counts_less_what_is_mapped(system, monkeypatch):
    resource = pytest.importorskip("resource")
    system(MACHINE | {"proc/self/status": "VmPeak: 9 kB\nVmSize:\t 2 kB\n"})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10240, 20480))
    assert memory.available_memory() == 8192


def test_a_system_without_those_files_still_answers(system):
    assert memory.available_memory() > 2**26
