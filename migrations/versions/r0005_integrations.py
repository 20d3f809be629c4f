"""Publishing for Home Assistant, and packs seen on a joined broker."""

from alembic import op

revision = "0005"
down_revision = "0004"

STATEMENTS = """
CREATE TABLE home_assistant (
    pk integer PRIMARY KEY CHECK (pk = 1),
    enabled boolean NOT NULL,
    discovery_prefix text NOT NULL,
    key_hash text
);
INSERT INTO home_assistant VALUES (1, false, 'homeassistant', NULL);

CREATE TABLE home_assistant_devices (
    device_id text,
    discovery_prefix text,
    PRIMARY KEY (device_id, discovery_prefix)
);

CREATE TABLE sightings (
    topic_prefix text,
    format text,
    cells integer,
    found_at timestamptz NOT NULL,
    last_seen_at timestamptz,
    PRIMARY KEY (topic_prefix, format)
);
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(STATEMENTS)
