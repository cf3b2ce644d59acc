from tests.integration.embedded.conftest import site  # noqa: F401
