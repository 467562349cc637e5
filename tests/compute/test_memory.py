"""The memory that Linux's control groups allow."""

from pathlib import Path

import pytest

from pymc_binreg.compute import memory

V1, V2 = "/sys/fs/cgroup/memory", "/sys/fs/cgroup"
SYSTEMS = {
    "a limit above the process's own group": {
        "/proc/self/cgroup": "0::/job/step\n",
        f"{V2}/job/step/memory.max": "max\n",
        f"{V2}/job/memory.max": "900\n",
        f"{V2}/job/memory.current": "500\n",
        f"{V2}/job/memory.stat": "anon 400\ninactive_file 100\n",
        f"{V2}/memory.max": "9000\n",
    },
    "version 1": {
        "/proc/self/cgroup": "5:cpu,cpuacct:/other\n4:hugetlb,memory:/slurm/job:7\n0::/\n",
        f"{V1}/other/memory.limit_in_bytes": "1\n",
        f"{V1}/slurm/job:7/memory.limit_in_bytes": "900\n",
        f"{V1}/slurm/job:7/memory.usage_in_bytes": "500\n",
        f"{V1}/slurm/job:7/memory.stat": "inactive_file 0\ntotal_inactive_file 100\n",
    },
    "a container that sees only its branch": {
        "/proc/self/cgroup": "4:memory:/docker/abc/inner\n",
        "/proc/self/mountinfo": "9 8 0:3 /docker/abc /groups ro - cgroup cgroup rw,memory\n",
        "/groups/inner/memory.limit_in_bytes": "500\n",
    },
    "no list of groups": {f"{V2}/memory.max": "500\n"},
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_group_binds(system, monkeypatch):
    def read_text(path, **_):
        if path.as_posix() not in SYSTEMS[system]:
            raise FileNotFoundError(path)
        return SYSTEMS[system][path.as_posix()]

    with monkeypatch.context() as patched:
        patched.setattr(Path, "read_text", read_text)
        available = memory.available_bytes()
    assert available == 500
