"""Limits are read from the process's own control group and its ancestors, here on mock files."""

import math

import pytest

from ltvkf._core.system.limits import cpu_limit, memory_limit

V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "32 23 0:29 / {top} rw - tmpfs tmpfs rw,mode=755\n"
    "33 32 0:30 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 32 0:31 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "36 32 0:33 / {top}/unified rw - cgroup2 cgroup2 rw\n"
)


@pytest.fixture
def limits(tmp_path):
    def read(groups, mounts, files, root="/"):
        top = tmp_path / "control groups"
        for name, content in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")
        (tmp_path / "cgroup").write_text(groups)
        point = top.as_posix().replace(" ", r"\040")
        (tmp_path / "mountinfo").write_text(mounts.format(root=root, top=point))
        return memory_limit(tmp_path), cpu_limit(tmp_path)

    return read


def test_version_2_takes_the_tightest_ancestor_and_no_sibling(limits):
    files = {
        "jobs/memory.max": 3000,
        "jobs/cpu.max": "400000 100000",
        "jobs/a:1/memory.max": 5000,
        "jobs/a:1/cpu.max": "150000 100000",
        "jobs/a:1/step/memory.max": "max",
        "jobs/a:1/step/cpu.max": "max 100000",
        "jobs/b/memory.max": 10,
    }
    assert limits("0::/jobs/a:1/step\n", V2, files) == (3000, 1.5)


def test_version_1_has_a_path_for_each_controller(limits):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/a/b/memory.limit_in_bytes": 7000,
        "memory/c/memory.limit_in_bytes": 10,
        "cpu,cpuacct/c/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/c/cpu.cfs_period_us": 25000,
        "cpu,cpuacct/c/d/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/c/d/cpu.cfs_period_us": 100000,
    }
    groups = "4:memory:/a/b\n3:cpu,cpuacct:/c/d\n2:cpuset:/e\n1:name=systemd:/\n0::/\n"
    assert limits(groups, V1, files) == (7000, 2)


def test_a_container_sees_its_own_group_at_the_mount_point(limits):
    files = {"memory/memory.limit_in_bytes": 9000, "memory/inner/memory.limit_in_bytes": 8000}
    assert limits("4:memory:/docker/7f\n", V1, files, root="/docker/7f") == (9000, math.inf)
    assert limits("4:memory:/docker/7f/inner\n", V1, files, root="/docker/7f")[0] == 8000


@pytest.mark.parametrize(
    ("groups", "mounts", "root"),
    [("0::/other\n", V2, "/docker"), ("0::/../other\n", V2, "/"), ("0::/\n", "junk\n\n", "/")],
)
def test_a_group_that_is_not_mounted_sets_no_limit(limits, groups, mounts, root):
    assert limits(groups, mounts, {"memory.max": 10}, root) == (math.inf, math.inf)


def test_without_control_groups_there_is_no_limit(tmp_path):
    assert memory_limit(tmp_path) == cpu_limit(tmp_path) == math.inf
