"""What differs on Windows and under a batch system, with mocks in the place of those."""

import errno
import os

import pytest

import trefftz_jax as tj
from trefftz_jax.march import memory


def test_the_memory_is_known_without_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert 1e8 < memory._host_memory.__wrapped__() < 1e15


@pytest.mark.parametrize(
    "membership, files, limit",
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": "4096"},
            4096,
        ),
        (
            "5:cpu,cpuacct:/a\n4:memory:/slurm/job_7",
            {"memory/slurm/job_7/memory.limit_in_bytes": "2048"},
            2048,
        ),
        ("0::/hidden/by/a/container", {"memory.max": "1024"}, 1024),
    ],
)
def test_the_limit_of_a_nested_control_group(membership, files, limit, tmp_path):
    for name, text in {
        "proc/self/cgroup": membership,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(memory._group_limits(tmp_path)) == [limit]
    assert not list(memory._group_limits(tmp_path / "no Linux"))


def test_a_file_that_is_open_elsewhere_loses_neither_version(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError(errno.EACCES, "Access is denied")

    tj.Polynomials(3).save(tmp_path / "basis.tj")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match="open in another program") as caught:
        tj.Polynomials(5).save(tmp_path / "basis.tj")
    (kept,) = tmp_path.glob("basis-*.tj")
    assert kept.name in str(caught.value) and len(list(tmp_path.iterdir())) == 2
    assert (tj.load(tmp_path / "basis.tj").degree, tj.load(kept).degree) == (3, 5)
