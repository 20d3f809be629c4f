"""The far end of a node's connection, where a test decides which receipts and commands are sent."""

import json
from contextlib import contextmanager

from tests.support.mqtt import Peer, new_login

DEVICE = "shed"


class Receiver(Peer):
    def __init__(self, broker):
        login = new_login(DEVICE)
        broker.grant([login])
        super().__init__(broker.connect("receiver", durable=False))
        self.url, self.key = f"mqtt://127.0.0.1:{broker.port}", login.key

    @property
    def readings(self):
        return [r for m in self.messages if m.topic.endswith("/telemetry") for r in json.loads(m.payload)]

    @property
    def statuses(self):
        return [message.payload for message in self.messages if message.topic.endswith("/status")]

    def listen(self):
        for topic in ("telemetry", "status"):
            assert self.subscribe(f"bms/{DEVICE}/{topic}")

    def tell(self, topic, **fields):
        self.client.publish(f"bms/{DEVICE}/down/{topic}", json.dumps(fields), qos=1)

    def confirm_from_now_on(self, lost=()):
        def confirm(_client, _data, message):
            self.messages.append(message)
            batch = json.loads(message.payload)
            self.tell("stored", boot=batch[0]["boot"], ranges=[[r["seq"]] * 2 for r in batch if r["seq"] not in lost])

        self.client.message_callback_add(f"bms/{DEVICE}/telemetry", confirm)


@contextmanager
def receiving(broker):
    with Receiver(broker) as receiver:
        receiver.listen()
        yield receiver
