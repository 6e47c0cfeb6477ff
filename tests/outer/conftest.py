import pytest

from tests.support.general import without_dense


@pytest.fixture(autouse=True)
def _oracle():
    pytest.importorskip("scipy")


@pytest.fixture(params=["iterating", "dense"])
def either_path(request):
    """Small problems may switch to dense Gram matrices, which large ones never do."""
    if request.param == "dense":
        yield
    else:
        with without_dense():
            yield
