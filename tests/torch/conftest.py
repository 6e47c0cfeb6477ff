import pytest


@pytest.fixture(params=["formed", "implicit"])
def either_jacobian(request, monkeypatch):
    """Small fits take the path of large ones too. Returns whether J is formed."""
    if request.param == "implicit":
        monkeypatch.setattr("lstr_xp.torch._model.SHORT", 0)
    return request.param == "formed"
