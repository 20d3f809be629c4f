"""Options for the wire formats, and what their decoders learn from a node."""

from alembic import op

revision = "0004"
down_revision = "0003"

STATEMENTS = """
ALTER TABLE devices ADD format_options jsonb NOT NULL DEFAULT '{}';

-- Apart from devices, so that ingest never waits for a change of settings to commit.
CREATE TABLE format_hints (
    device integer PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    hint text NOT NULL
);
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(STATEMENTS)
