"""Standard input, named pipes and serial ports."""

import io
import os
import select
import sys
from pathlib import Path

from streams.errors import SourceError, plain, quote
from streams.live.backlog import Backlog
from streams.live.connection import log
from streams.live.first_line import FirstLineCheck

_READ_BYTES = 1 << 18


def read_stdin(backlog: Backlog) -> None:
    if sys.stdin is None:
        raise SourceError("standard input is closed; pipe data into it")
    try:
        descriptor = sys.stdin.fileno()
    except io.UnsupportedOperation:  # It has been replaced by an object in memory.
        stream = getattr(sys.stdin, "buffer", sys.stdin)
        while not backlog.closed and (data := stream.read(_READ_BYTES)):
            backlog.put(data.encode() if isinstance(data, str) else data)
    else:
        _read(descriptor, backlog)


def baud_rate(text: str) -> int:
    """The system's code for this rate."""
    if os.name != "posix":
        raise SourceError("the baud rate cannot be set on this system; set it with the mode command")
    import termios

    if not text.isdecimal() or not (code := getattr(termios, f"B{text}", 0)):
        raise SourceError(f"{quote(text)} is no baud rate of this system; give one such as 9600 or 115200")
    return code


def read_pipe(path: Path, baud: int | None, backlog: Backlog) -> None:
    device, raw = os.name == "posix" and path.is_char_device(), False
    # A port must neither wait for a modem's carrier, nor become the terminal whose loss ends this process.
    more = os.O_NOCTTY | os.O_NONBLOCK if device else 0
    try:
        with open(path, "rb", buffering=0, opener=lambda name, flags: os.open(name, flags | more)) as file:
            if raw := device and file.isatty() and not _is_own_terminal(file.fileno()):
                _make_raw(file.fileno(), baud)
            if device:
                os.set_blocking(file.fileno(), True)
            # A serial port, unlike a pipe, is joined while its sender is writing.
            _read(file.fileno(), backlog, FirstLineCheck(backlog) if file.isatty() else None)
    except OSError as error:
        if not raw:  # Otherwise this is how some systems tell of a port that is gone.
            raise SourceError(
                f"cannot be read: {error.strerror}; check the path and its permissions"
            ) from error
    if raw and not backlog.closed:
        log.warning("%s: the port was closed or unplugged", plain(str(path)))


def _is_own_terminal(descriptor: int) -> bool:
    """Whether it is the one that this process is run from, where Ctrl-C and Ctrl-D must go on working."""
    try:
        os.tcgetpgrp(descriptor)
    except OSError:
        return False
    return True


def _make_raw(descriptor: int, baud: int | None) -> None:
    """Nothing is echoed, and no byte has a meaning. Unlike ``tty.setraw``, it keeps the parity and the data bits."""
    import termios

    inward, _, control, _, speed_in, speed_out, marks = termios.tcgetattr(descriptor)
    inward &= termios.INPCK | termios.IGNPAR | termios.ISTRIP
    control |= termios.CLOCAL | termios.CREAD
    marks[termios.VMIN], marks[termios.VTIME] = 1, 0
    try:
        termios.tcsetattr(
            descriptor, termios.TCSANOW, [inward, 0, control, 0, baud or speed_in, baud or speed_out, marks]
        )
    except termios.error as error:
        raise SourceError(f"the port cannot be set up: {error.args[-1]}; check the baud rate") from error


def _read(descriptor: int, backlog: Backlog, check: FirstLineCheck | None = None) -> None:
    # Unbuffered, since a thread that waits inside a buffered read aborts the interpreter at exit.
    while not backlog.closed:
        if os.name == "posix" and not select.select([descriptor], [], [], 0.1)[0]:
            if check:
                check.release()
        elif data := os.read(descriptor, _READ_BYTES):
            (check or backlog).put(data)
        else:
            break
    if check:
        check.end()
