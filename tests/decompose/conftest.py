import math

import pytest

from daskdual.engine.planning import steering


@pytest.fixture(params=["Gram matrix", "Krylov space", "single Gram", "single Krylov"])
def route(request, monkeypatch):
    """Each way to converge, whichever is cheaper."""
    cost = 0 if "Gram" in request.param else math.inf
    monkeypatch.setattr(steering, "_gram_cost", lambda *_: cost)
    if "single" in request.param:
        monkeypatch.setattr(steering, "LEAST_ENTRIES_FOR_SINGLE", 0)
    return request.param
