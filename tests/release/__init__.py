"""One guard for each release: 0.1 here, and each later one in a folder of its own."""

import pytest

pytest.register_assert_rewrite("tests.release.checks")
