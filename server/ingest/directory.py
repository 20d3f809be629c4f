"""The enrolled devices as ingest knows them: by the topics that they publish on."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from packwatch.firmware_bridge.formats import FORMATS
from packwatch.firmware_bridge.formats.base import MAX_PREFIX_LEVELS, Request, Wiring
from packwatch.firmware_bridge.formats.decoder import Decoder
from packwatch.server.ingest.exports import SENSORS, Sensors
from packwatch.server.ingest.overflow import RateLimit
from packwatch.server.ingest.subscriptions import Breadth, Filters, Trees
from packwatch.server.store.database import Driver

CHANGED = f"""
    SELECT revision, deleted_at IS NULL, pk, cells, broker, format, topic_prefix, format_options, coalesce(hint, ''),
        current_wrap_a, CASE WHEN broker IS NULL THEN coalesce(node, id) ELSE '' END, {SENSORS}
    FROM devices LEFT JOIN format_hints ON device = pk
    WHERE revision > %s ORDER BY revision
"""

Place = tuple[str | None, str, str]  # broker, format and prefix
_versions = itertools.count(1)


def space_of(broker: str | None) -> str:
    """What ingest puts before another broker's topics. No message can have a wildcard in its own."""
    return f"#{broker}/" if broker else ""


@dataclass(slots=True, eq=False)
class Node:
    """One pack's side of a node."""

    pk: int
    cells: int
    broker: str | None
    format: str
    topic_prefix: str
    options: dict[str, Any]
    hint: str
    wrap_a: float | None = None  # the span of a current that wraps round
    sensors: Sensors | None = None
    login: str = ""  # empty on another broker
    siblings: list[dict[str, Any]] | None = None  # the options of the other packs in its place; None until it is built
    decoder: Decoder | None = None  # None for the native format
    rate_limit: RateLimit = field(default_factory=RateLimit)
    has_read: bool = False
    redelivered: bool = False  # some message of the reading under way was
    retired: bool = False  # removed, or replaced by one with other topics or options

    @property
    def place(self) -> Place:
        return self.broker, self.format, self.topic_prefix

    @property
    def roots(self) -> tuple[str, ...]:
        return FORMATS[self.format].roots(self.topic_prefix)


class Directory:
    def __init__(self, *, joined: bool = False) -> None:
        self.by_root: dict[str, list[Node]] = {}
        self.by_pk: dict[int, Node] = {}
        self.versions: dict[str | None, int] = defaultdict(int)  # by broker; it changes with the packs there
        self._joined, self._breadth, self._trees = joined, Breadth(), Trees()
        self._places: dict[Place, list[Node]] = defaultdict(list)
        self._requests: dict[str | None, dict[int, tuple[Request, ...]]] = defaultdict(dict)
        self._unseeded: set[str] = set()
        self._revision = 0

    def refresh(self, connection: Driver) -> None:
        changed = connection.execute(CHANGED, (self._revision,)).fetchall()
        touched: set[Place] = set()
        for row in changed:
            self._revision, enrolled, pk, cells, broker, name, prefix, options, hint, wrap_a, login, *sensors = row
            node, place = self.by_pk.get(pk), (broker, name, prefix)
            if node and enrolled and (node.place, node.options) == (place, options):
                # Its decoder stays, with the round under way and the relays' state.
                node.cells, node.wrap_a, node.sensors, node.login = cells, wrap_a, Sensors(*sensors), login
                if node.decoder:
                    node.decoder.cells = cells
                continue
            if node:
                self._remove(node, keep_round=enrolled)
                touched.add(node.place)
            if enrolled:
                was_heard = node is not None or any(other.decoder for other in self._places[place])
                self._add(
                    Node(pk, cells, *place, options, hint, wrap_a, Sensors(*sensors), login), needs_seeds=was_heard
                )
                touched.add(place)
        for place in touched:
            self._build(place)

    def start_afresh(self, connection: Driver, nodes: Sequence[Node]) -> None:
        """New decoders, with what another ingest has learned of these nodes."""
        hints: dict[int, str] = dict(connection.execute("SELECT device, hint FROM format_hints").fetchall())
        decoded = [node for node in nodes if node.decoder]
        for node in decoded:
            node.hint, node.siblings = hints.get(node.pk, ""), None
        for place in {node.place for node in decoded}:
            self._build(place)

    def find(self, topic: str) -> tuple[list[Node], str]:
        """The packs whose tree a topic is in, and the rest of the topic."""
        end = -1
        for _ in range(MAX_PREFIX_LEVELS + 2):
            end = topic.find("/", end + 1)
            if nodes := self.by_root.get(topic if end < 0 else topic[:end]):
                return nodes, "" if end < 0 else topic[end + 1 :]
            if end < 0:
                break
        return [], ""

    def filters(self, *, shared: bool = False) -> Filters:
        """What session 0 subscribes to."""
        return self._trees.filters(shared=shared) if shared or self._joined else self._breadth.filters()

    def trees_on(self, broker: str) -> frozenset[str]:
        return frozenset(f"{root}/#" for node in self.by_pk.values() if node.broker == broker for root in node.roots)

    def requests_on(self, broker: str | None) -> tuple[Request, ...]:
        return tuple(dict.fromkeys(request for each in self._requests[broker].values() for request in each))

    def take_unseeded(self) -> set[str]:
        """The trees on our own broker whose retained messages a new decoder has missed."""
        trees, self._unseeded = self._unseeded, set()
        return trees

    def _build(self, place: Place) -> None:
        """Give each pack there a decoder that knows of the others."""
        entry, nodes = FORMATS[place[1]], self._places[place][:]
        for node in nodes:
            siblings = [other.options for other in nodes if other is not node]
            if node.siblings == siblings:
                continue
            if node.siblings is not None:
                self._remove(node, keep_round=True)
                node = replace(node, retired=False)
                self._add(node, needs_seeds=True)
            options, *others = map(entry.parse_options, (node.options, *siblings))
            node.siblings = siblings
            node.decoder = entry.decoder(Wiring(node.topic_prefix, options, node.cells, node.hint, tuple(others)))
        self._places[place].sort(key=lambda node: node.pk)
        if not nodes:
            del self._places[place]

    def _count(self, node: Node, change: int) -> None:
        if node.broker or node.pk in self._requests[None]:
            self.versions[node.broker] = next(_versions)
        for needs in () if node.broker else (self._breadth, self._trees):
            needs.count(node.format, node.topic_prefix, change)

    def _add(self, node: Node, *, needs_seeds: bool) -> None:
        self.by_pk[node.pk] = node
        self._places[node.place].append(node)
        for root in node.roots:
            sharing = self.by_root.setdefault(space_of(node.broker) + root, [])
            # An earlier release let one device's prefix be what batmon-ha makes of another's. The first has it.
            owners = [each for each in (*sharing, node) if each.topic_prefix == root]
            sharing[:] = owners or [*sharing, node]
            if needs_seeds and not node.broker:
                self._unseeded.add(f"{root}/#")
        if requests := FORMATS[node.format].requests(node.topic_prefix):
            self._requests[node.broker][node.pk] = requests
        self._count(node, 1)

    def _remove(self, node: Node, *, keep_round: bool) -> None:
        del self.by_pk[node.pk]
        self._places[node.place].remove(node)
        for root in (space_of(node.broker) + root for root in node.roots):
            if others := [each for each in self.by_root.pop(root, ()) if each is not node]:
                self.by_root[root] = others
        self._count(node, -1)
        self._requests[node.broker].pop(node.pk, None)
        node.retired = True
        if not keep_round:
            node.decoder = None
