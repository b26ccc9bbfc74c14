import math

import pytest

from daskdual.planning import steering


@pytest.fixture(params=["Gram matrix", "Krylov space"])
def route(request, monkeypatch):
    """Either way to converge, whichever is cheaper."""
    cost = 0 if request.param == "Gram matrix" else math.inf
    monkeypatch.setattr(steering, "_gram_cost", lambda part: cost)
