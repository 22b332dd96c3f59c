import os
import select

import pytest

import streams
from tests.streams.live.support import take, wait_in
from tests.streams.support import table

termios = pytest.importorskip("termios")


@pytest.fixture
def port():
    """The device's end of a pseudo-terminal, our end, and its path."""
    device, own = os.openpty()
    with os.fdopen(device, "wb", buffering=0) as writer, os.fdopen(own, "rb", buffering=0):
        yield writer, own, os.ttyname(own)


@pytest.mark.parametrize("baud", [pytest.param("", marks=pytest.mark.long), "@115200"])
def test_a_port_is_read_raw(port, baud, caplog):
    device, own, path = port
    speed, (text, x) = termios.tcgetattr(own)[4], table(300)
    with streams.open(path + baud) as source:
        chunks = iter(source)
        wait_in(chunks, lambda: not termios.tcgetattr(own)[3] & termios.ICANON)
        assert termios.tcgetattr(own)[4] == (termios.B115200 if baud else speed)
        device.write(("t,x\n" + text.replace("\n74.5,", "\n\x04\x03\x13\n74.5,")).encode())
        assert take(chunks, 300)[0] == x.tolist()
        assert not select.select([device], [], [], 0)[0], "the rows were echoed"
        device.close()
        assert not any(len(chunk.t) for chunk in chunks)
    assert source.report.skipped == {"malformed": 1} and "closed or unplugged" in caplog.text


def test_an_unknown_baud_rate_is_refused(port):
    with pytest.raises(streams.SourceError, match="'9601' is no baud rate"):
        streams.open(port[2] + "@9601")
