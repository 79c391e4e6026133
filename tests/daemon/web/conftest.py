import pytest

from tests.daemon.web.site import open_site


@pytest.fixture
def site(tmp_path, request):
    """Logged in. Parametrise it indirectly with the rig's options."""
    with open_site(tmp_path, **getattr(request, "param", {})) as site:
        site.log_in()
        yield site
