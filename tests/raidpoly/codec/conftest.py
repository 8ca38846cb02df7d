import pytest

from raidpoly.codec.kernel import active_kernel, available_kernels


@pytest.fixture
def force_kernel(monkeypatch):
    def force(name):
        monkeypatch.setenv("RAIDPOLY_KERNEL", name)
        active_kernel.cache_clear()

    yield force
    active_kernel.cache_clear()


@pytest.fixture(params=available_kernels())
def every_kernel(request, force_kernel):
    force_kernel(request.param)
