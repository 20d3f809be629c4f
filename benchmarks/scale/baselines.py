"""What to compare with: a subscriber that only acknowledges, and the usual script that commits each message."""

import json
import multiprocessing
from contextlib import ExitStack, closing

import psycopg
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.scale.load import Generator, saturate
from benchmarks.scale.rig import new_broker

BACKLOG = 12_000


def _subscribe(broker, topic, database_url, count, ready):
    account = broker.account
    client = Client(CallbackAPIVersion.VERSION2, "baseline", clean_session=False, manual_ack=True)
    client.username_pw_set(account.username, account.password)
    client.connect(account.host, account.port)
    database = psycopg.connect(database_url) if database_url else None

    def on_message(_client, _userdata, message):
        if database:
            reading = json.loads(message.payload)
            values = [reading[name] for name in ("ts", "pack_v", "current_a", "cells_v", "temps_c")]
            database.execute(
                "INSERT INTO usual VALUES (%s, to_timestamp(%s), %s, %s, %s, %s)", (message.topic, *values)
            )
            database.commit()
        client.ack(message.mid, message.qos)
        count.value += 1

    client.on_connect = lambda *_: client.subscribe(topic, 1)
    client.on_subscribe = lambda *_: ready.set()
    client.on_message = on_message
    client.loop_forever()


def baseline(rig, fleet, topic, seconds, *, commit):
    """Messages a second, on a broker of its own that is set up like the rig's, which stands idle meanwhile."""
    with ExitStack() as stack:
        process = new_broker(stack, rig.folder / f"baseline-{fleet.qos}-{commit}")
        process.start()
        if commit:
            rig.db.execute(
                """
                CREATE TABLE usual (
                    topic text, ts timestamptz, pack_v real, current_a real, cells_v real[], temps_c real[]
                );
                CREATE INDEX ON usual (topic, ts)
                """
            )
            stack.callback(rig.db.execute, "DROP TABLE usual")
        context = multiprocessing.get_context("spawn")
        count, ready = context.RawValue("q"), context.Event()
        arguments = (process.broker, topic, rig.endpoints.database_url if commit else None, count, ready)
        subscriber = context.Process(target=_subscribe, args=arguments)
        subscriber.start()
        stack.callback(subscriber.join)
        stack.callback(subscriber.kill)
        assert ready.wait(60)
        generator = stack.enter_context(closing(Generator(process.broker.account, fleet)))
        return saturate(generator, lambda: count.value, BACKLOG, 3, seconds)
