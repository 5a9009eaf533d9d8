import pytest
from streaming_support import Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)
