import random
import socket

import pytest
from paho.mqtt.enums import CallbackAPIVersion

from packwatch.server.broker import batching

CONNACK, PINGRESP = b"\x20\x02\0\0", b"\xd0\0"


def packet(topic, payload, retained, redelivered, packet_id):
    body = len(topic).to_bytes(2) + topic + (packet_id.to_bytes(2) if packet_id else b"") + payload
    head, size = [0x30 | 8 * redelivered | 2 * bool(packet_id) | retained], len(body)
    while size > 127:
        head, size = [*head, size & 127 | 128], size >> 7
    return bytes((*head, size)) + body


@pytest.mark.parametrize("read_bytes", [1, 7, 300, 65536])
def test_messages_come_whole_and_in_order_however_the_stream_is_cut(read_bytes, monkeypatch):
    monkeypatch.setattr(batching, "READ_BYTES", read_bytes)
    chance, sent, received = random.Random(read_bytes), [], []
    client = batching.BatchingClient(CallbackAPIVersion.VERSION2, manual_ack=True)
    client.on_messages(received.extend)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client.connect(*listener.getsockname())
        with listener.accept()[0] as broker:
            broker.sendall(CONNACK)
            for _ in range(12):
                for _ in range(10):
                    size = chance.choices((0, 1, 120, 250, 16_380), (5, 5, 9, 9, 1))[0]
                    topic, payload = chance.randbytes(chance.choice((1, 5, 300))), chance.randbytes(size)
                    packet_id = chance.choice((0, 1, 0x3030, 65535))
                    sent.append((topic, payload, chance.random() < 0.3, packet_id and chance.random() < 0.3, packet_id))
                    broker.sendall(packet(*sent[-1]) + PINGRESP * (chance.random() < 0.2))
                for _ in range(200_000):
                    if len(received) >= len(sent) or client.loop(0.01):
                        break
                assert received == sent
    client.disconnect()


def test_no_bytes_make_the_splitter_fail_or_read_past_their_end():
    chance = random.Random(0)
    for _ in range(20_000):
        buffer = bytes(chance.choices(b"\0\0\1\2\3\5\x30\x32\x34\x80", k=chance.randrange(12)))
        messages, end = batching.split_messages(buffer, 0)
        assert sum(4 + len(topic) + len(payload) for topic, payload, *_ in messages) <= end <= len(buffer)
