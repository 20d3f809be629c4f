"""Indexes from which the fleet page reads all that it needs of every pack."""

from alembic import op

revision = "0007"
down_revision = "0006"

SCHEMA = """
CREATE INDEX devices_overview ON devices (site) INCLUDE (pk, id, name, chemistry, cells, capacity_ah, sleep_s)
    WHERE deleted_at IS NULL;
CREATE INDEX device_reports_failed ON device_reports (device) WHERE error IS NOT NULL;
"""


def upgrade() -> None:
    op.execute(SCHEMA)
