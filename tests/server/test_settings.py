import pytest

from gateway.server.settings import keep_fixed_keys, load_settings
from tests.config.written import MINIMAL, load


def archive_after(folder, change):
    first = load_settings(lambda: load(folder, MINIMAL))
    settings, _ = keep_fixed_keys(load_settings(lambda: load(folder, MINIMAL + change)), first)
    return settings.config.audit.archive


@pytest.mark.parametrize("change", ["data_dir: elsewhere", "database: postgresql://db/gateway"])
def test_the_archive_stays_with_the_database_until_the_restart(tmp_path, change):
    assert archive_after(tmp_path, change) == tmp_path / "data" / "archive"


def test_the_archive_alone_moves_at_once(tmp_path):
    assert archive_after(tmp_path, "audit: {archive: cold}") == tmp_path / "cold"
