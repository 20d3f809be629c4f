from contextlib import closing

import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.reading import Reading
from packwatch.firmware_bridge.bridge.gateway import Gateway
from packwatch.firmware_bridge.bridge.lines import Parser
from packwatch.firmware_bridge.bridge.port import Port
from packwatch.firmware_bridge.bridge.spool import Spool
from packwatch.firmware_bridge.node_client import Command
from tests.support.serial_board import SerialBoard


def test_a_full_spool_drops_the_oldest_and_says_how_many_even_after_a_restart(tmp_path):
    with closing(Spool(tmp_path / "spool", "shed", 3)) as spool:
        spool.add([Reading(pack_v=volts) for volts in range(5)])
        boot = spool.boot
    with closing(Spool(tmp_path / "spool", "shed", 3)) as spool:
        assert {seq: reading.pack_v for seq, reading in spool.after(-1, 10).items()} == {2: 2, 3: 3, 4: 4}
        spool.confirm([0, 2, 3, 4])
        spool.add([Reading(pack_v=5), Reading(pack_v=6)])
        assert list(spool.after(-1, 10).values()) == [
            Reading(boot=boot, seq=5, pack_v=5, faults=["buffer full: 2 readings dropped"]),
            Reading(boot=boot, seq=6, pack_v=6),
        ]


def test_a_spool_that_is_in_use_or_not_ours_is_refused_and_left_alone(tmp_path):
    Spool(tmp_path / "spool", "shed", 3).close()
    with closing(Spool(tmp_path / "spool", "shed", 3)), pytest.raises(PackwatchError, match="another bridge"):
        Spool(tmp_path / "spool", "shed", 3)
    with pytest.raises(PackwatchError, match="belongs to 'shed'"):
        Spool(tmp_path / "spool", "barn", 3)
    (tmp_path / "notes").write_text("my notes " * 100)
    with pytest.raises(PackwatchError, match="not a database"):
        Spool(tmp_path / "notes", "shed", 3)
    assert (tmp_path / "notes").read_text() == "my notes " * 100


def test_no_command_is_passed_on_late_or_kept_for_an_absent_port(tmp_path, wait_for):
    board = SerialBoard(tmp_path / "tty")
    with closing(Spool(tmp_path / "spool", "shed", 3)) as spool, closing(Port(str(board.path), 9600)) as port:
        gateway = Gateway(port, Parser(), spool, clock=lambda: 1000)
        assert port.read() is None
        gateway.offer(Command("absent", "charge", True, 2000))
        gateway.pass_commands()
        board.plug_in()
        assert port.read() == []
        gateway.offer(Command("late", "charge", False, 999))
        gateway.offer(Command("good", "discharge", False, 1001))
        gateway.pass_commands()
        assert wait_for(lambda: board.heard) == b"discharge=0\n"
        board.unplug()
        assert port.read() is None
