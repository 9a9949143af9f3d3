"""The memory guard, on made-up cgroups and devices. benchmarks/memory.py checks its estimates."""

from types import SimpleNamespace

import jax
import pytest
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import InputError, Model
from krillpodym_jax.engine.devices import Devices
from krillpodym_jax.model import free_memory, memory

GB = 10**9
NO_LIMIT = 2**63 - 4096
SLURM = {
    "cgroup": "5:memory:/slurm/job_7/task_0\n4:cpu,cpuacct:/other\n0::/",
    "memory/memory.limit_in_bytes": NO_LIMIT,
    "memory/slurm/job_7/memory.limit_in_bytes": 8 * GB,
    "memory/slurm/job_7/memory.usage_in_bytes": 7 * GB,
    "memory/slurm/job_7/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
    "memory/slurm/job_7/task_0/memory.limit_in_bytes": NO_LIMIT,
    "memory/slurm/job_7/task_0/memory.usage_in_bytes": GB,
}
UNIFIED = {
    "cgroup": "0::/job/step",
    "job/memory.max": 8 * GB,
    "job/memory.current": 7 * GB,
    "job/memory.stat": f"anon {5 * GB}\nactive_file {GB}\ninactive_file {GB}",
    "job/step/memory.max": "max",
}
CONTAINER = {
    "cgroup": "3:memory:/docker/abc",
    "memory/memory.limit_in_bytes": 4 * GB,
    "memory/memory.usage_in_bytes": GB,
}


@pytest.mark.parametrize(("files", "left"), [(SLURM, 3), (UNIFIED, 3), (CONTAINER, 3), ({}, 50)])
def test_a_jobs_limit_less_what_all_its_processes_hold(files, left, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(free_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(free_memory, "_MOUNT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=50 * GB))
    assert free_memory.available_bytes() == left * GB


def test_a_gpus_arrays_are_charged_to_it_alone(monkeypatch):
    devices = Devices()
    gpu = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 40 * GB, "bytes_in_use": 5 * GB})
    monkeypatch.setattr(memory, "available_bytes", lambda: 4 * GB)
    with pytest.raises(InputError, match=r"4\.0 GB is free"):
        memory.check_memory(30 * GB, devices)
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    memory.check_memory(30 * GB, devices, on_host=GB)
    with pytest.raises(InputError, match=r"on each device, and 35\.0 GB is free"):
        memory.check_memory(36 * GB, devices)
    with pytest.raises(InputError, match="fewer maps"):
        memory.check_memory(GB, devices, on_host=5 * GB)


def test_only_a_gradient_that_is_asked_for_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1.1 * memory._COMPILING)
    model = Model(RandomOcean(), SHORT_LIFE, years=0.1)

    @jax.jit
    def total(rate):
        return model.run(SHORT_LIFE.replace(recruitment_rate=rate)).postlarval_density.sum()

    assert jax.eval_shape(total, 900.0).shape == ()
    with pytest.raises(InputError, match="This gradient needs about"):
        jax.grad(total)(900.0)
