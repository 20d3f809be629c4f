import ssl
from datetime import UTC, datetime

import pytest

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import ServerAccount
from packwatch.server.broker.probe import Probe
from packwatch.server.errors import StartError
from packwatch.server.runtime.folder import DataFolder
from packwatch.server.runtime.nats import EmbeddedNats
from packwatch.server.runtime.tls import Certificate, check_certificate, web_url
from packwatch.server.settings import Settings, SettingsError
from tests.support.certificates import Authority
from tests.support.mqtt import new_login
from tests.support.tools import free_port


def test_each_fault_of_a_certificate_is_named(tmp_path):
    authority = Authority(tmp_path)
    cert, key = authority.issue("good")
    faults = {
        "cannot read the TLS certificate .*absent: No such file": (tmp_path / "absent", key),
        "cannot read the TLS key .*Is a directory": (cert, tmp_path),
        "holds no certificate": (key, cert),
        "holds no private key": (cert, cert),
        "does not belong to": (cert, authority.issue("other")[1]),
        "is encrypted": authority.issue("locked", passphrase=b"secret"),
        "expired on": authority.issue("old", days_left=-1),
        "not valid before": authority.issue("early", days_left=100),
    }
    check_certificate(Settings(tls_cert=cert, tls_key=key), datetime.now(UTC))
    for cause, (tls_cert, tls_key) in faults.items():
        with pytest.raises(StartError, match=cause):
            check_certificate(Settings(tls_cert=tls_cert, tls_key=tls_key), datetime.now(UTC))
    with pytest.raises(SettingsError, match="both --tls-cert and --tls-key"):
        Settings(tls_cert=cert)


@pytest.mark.parametrize(
    ("name", "host", "printed"),
    [
        ("packs.example", "0.0.0.0", "packs.example"),
        ("packs.example", "127.0.0.1", "127.0.0.1"),
        ("localhost", "127.0.0.1", "localhost"),
        ("*.example", "::", "[::1]"),
    ],
)
def test_the_printed_address_uses_a_certified_name_that_can_reach_the_server(tmp_path, name, host, printed):
    cert, key = Authority(tmp_path).issue(name)
    assert web_url(Settings(host=host, tls_cert=cert, tls_key=key)) == f"https://{printed}:8000"


def test_the_server_trusts_just_its_own_brokers_certificate_even_when_it_has_run_out_or_its_files_go(tmp_path):
    authority = Authority(tmp_path)
    files = authority.issue("packs.example", days_left=-1)
    nats = EmbeddedNats(DataFolder(tmp_path / "data"), "127.0.0.1", free_port(), files)
    nats.start()
    try:
        for file in files:
            file.unlink()
        nats.broker.grant([shed := new_login("shed")])
        with Probe(nats.broker.account) as server:
            assert isinstance(server.client.socket(), ssl.SSLSocket)
        sibling = Certificate.read(authority.issue("packs.example")[0]).pinned_context()
        for context, cause in ((sibling, "not trusted"), (None, "mqtts://")):
            account = ServerAccount("127.0.0.1", nats.broker.port, "shed", shed.key, context)
            with pytest.raises(BrokerError, match=cause), Probe(account):
                pass
    finally:
        nats.stop()
