"""`packwatch cluster`: what a NATS cluster needs of Packwatch besides the three roles."""

import sys

from packwatch.devices.errors import PackwatchError
from packwatch.server.cli.help import Commands
from packwatch.server.settings import Settings

cluster_app = Commands("Work with a NATS cluster as the broker.")


@cluster_app.command()
def issuer() -> None:
    """Print the public key that the cluster's configuration needs, for the broker password on standard input."""
    # Imported here so that other commands start without it.
    from packwatch.server.broker.nats.tokens import Issuer

    if not (password := sys.stdin.readline().strip()):
        raise PackwatchError("give the broker's password on standard input")
    print(Issuer(password).public_key)


@cluster_app.command()
def logins() -> None:
    """Answer the cluster's logins until stopped. Each ingest does so too, but this starts without the database."""
    # Imported here so that other commands start without them.
    from packwatch.server.logs import set_up_logging
    from packwatch.server.runtime.outside_broker import nats_cluster
    from packwatch.server.runtime.roles import stop_on_signals

    settings = Settings()
    if not (settings.mqtt_url and settings.nats_url):
        raise PackwatchError("set PACKWATCH_MQTT_URL and PACKWATCH_NATS_URL as they are for the server")
    set_up_logging(settings.log_level, "logins", settings.log_format)
    stop = stop_on_signals()
    callout = nats_cluster(settings.mqtt_url, settings.nats_url, settings.mqtt_ca_file).answer_logins()
    stop.wait()
    callout.close()
