import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import psycopg
import pytest

from packwatch.server.cli.calls import call_on
from packwatch.server.enrolment.service import enrol
from packwatch.server.errors import StartError
from packwatch.server.home_assistant.service import issue_login
from packwatch.server.registry.schemas import NewDevice
from packwatch.server.runtime.endpoints import open_endpoints
from packwatch.server.runtime.folder import DataFolder
from packwatch.server.runtime.nats import EmbeddedNats
from packwatch.server.settings import Settings
from tests.support.mqtt import can_connect, new_login
from tests.support.server import PACKWATCH, clean_environment
from tests.support.tools import accepts_connections, free_port


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    """A folder that others cannot get to, with an awkward name and a path too long for a Unix socket."""
    parent = tmp_path_factory.mktemp("private")
    parent.chmod(0o700)
    return Settings(data_dir=parent / ('my "packs", $HOME & ü ' + "long" * 40))


def query(endpoints, statement):
    with psycopg.connect(endpoints.database_url) as connection:
        return connection.execute(statement).fetchone()[0]


def test_without_a_server_a_migrated_database_runs_for_the_duration(settings):
    with open_endpoints(settings) as endpoints:
        assert query(endpoints, "SELECT count(*) FROM devices") == 0
        assert query(endpoints, "SELECT lower('Ü')") == "ü"
        port = query(endpoints, "SELECT inet_server_port()")
        assert accepts_connections(port)
    assert not accepts_connections(port)


def test_other_users_reach_neither_the_database_nor_the_secrets(settings):
    with open_endpoints(settings) as endpoints:
        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            psycopg.connect(endpoints.database_url, password="guess")
        assert query(endpoints, "SELECT count(*) FROM pg_hba_file_rules WHERE auth_method <> 'scram-sha-256'") == 0
        pid = (settings.data_dir / "database" / "cluster" / "postmaster.pid").read_text().split()[0]
        assert psutil.Process(int(pid)).uids().effective != 0
    folders = [settings.data_dir.parent, settings.data_dir, *settings.data_dir.iterdir()]
    assert {stat.S_IMODE(folder.stat().st_mode) for folder in folders} == {0o700}


def test_commands_that_start_together_take_turns(settings):
    def command(_):
        with open_endpoints(settings) as endpoints:
            return query(endpoints, "SELECT pg_postmaster_start_time()")

    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(command, range(2)))) == 2


def test_a_login_granted_without_a_server_works_at_the_next_start(settings):
    with open_endpoints(settings) as endpoints:
        endpoints.broker.grant([shed := new_login("shed")])
    nats = EmbeddedNats(DataFolder(settings.data_dir), "127.0.0.1", free_port())
    nats.start()
    try:
        assert can_connect(nats.broker, shed)
    finally:
        nats.stop()


def test_a_role_does_not_start_a_database_of_its_own(settings):
    with pytest.raises(StartError, match="no server runs"), open_endpoints(settings, needs_server=True):
        pass


def test_outside_services_need_no_data_folder_and_a_lost_broker_gets_its_logins_back(
    tmp_path, empty_database_url, mosquitto_process
):
    outside = {"database_url": empty_database_url, "mqtt_url": mosquitto_process.url}
    settings = Settings(data_dir=tmp_path / "unused", node_mqtt_port=mosquitto_process.broker.port, **outside)
    with open_endpoints(settings) as endpoints:
        with call_on(endpoints) as call:
            key = enrol(call, NewDevice(id="shed", chemistry="lfp", cells=4, capacity_ah=100)).api_key
            password = issue_login(call).password
        assert can_connect(endpoints.broker, new_login("shed"), key)
    assert not settings.data_dir.exists()

    mosquitto_process.stop()
    file = mosquitto_process.folder / "dynamic-security.json"
    file.unlink()
    subprocess.run(
        [*PACKWATCH, "mosquitto-logins", file], env=clean_environment() | settings.as_environment(), check=True
    )
    mosquitto_process.start()
    assert can_connect(mosquitto_process.broker, new_login("shed"), key)
    assert can_connect(mosquitto_process.broker, new_login("_homeassistant"), password)


@pytest.mark.parametrize(("password", "cause"), [("hunter2", "refused"), ("hunter2%zz", "percent-encoded")])
def test_an_unusable_database_url_is_explained_without_its_password(tmp_path, password, cause):
    settings = Settings(data_dir=tmp_path, database_url=f"postgresql://me:{password}@127.0.0.1:{free_port()}/packs")
    with pytest.raises(StartError, match=cause) as error, open_endpoints(settings):
        pass
    assert "hunter2" not in str(error.value)


def test_a_database_of_another_major_version_is_left_alone(tmp_path):
    (tmp_path / "database" / "cluster").mkdir(parents=True)
    (tmp_path / "database" / "cluster" / "PG_VERSION").write_text("17\n")
    with pytest.raises(StartError, match="PostgreSQL 17"), open_endpoints(Settings(data_dir=tmp_path)):
        pass


def test_a_file_is_no_data_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StartError, match="it is a file"):
        DataFolder(tmp_path / "file")
