"""The `stochplan` command without the seconds of its imports: each call is forked from a process that has made them.

A call has its own arguments, folder, environment, streams and exit code. It gets no signals, so the tests of those
start the real command.
"""

import atexit
import functools
import gc
import importlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

# None of these starts MPI, which would not survive a fork.
IMPORTS = ["stochplan.cli", "stochplan.jobs.plan", "stochplan.report.html.figures", "stochplan.report.text.summary"]
IMPORTS += ["jinja2", "pandapower", "power_grid_model", "pvlib", "pyomo.environ", "sklearn.cluster"]
MOST_REQUEST_BYTES = 1 << 17


@functools.cache
def command():
    """The path of a program named `stochplan`."""
    folder = tempfile.TemporaryDirectory()
    program, address = Path(folder.name) / "stochplan", Path(folder.name) / "socket"
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -I -S "{__file__}" call "{address}" "$@"\n')
    program.chmod(0o755)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(str(address))
        listener.listen()
        arguments = [sys.executable, "-P", __file__, "serve", str(listener.fileno())]
        server = subprocess.Popen(arguments, pass_fds=[listener.fileno()], stdout=subprocess.DEVNULL)
    atexit.register(folder.cleanup)
    atexit.register(server.kill)
    return program


def call(address, *arguments):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        connection.connect(address)
        socket.send_fds(connection, [json.dumps([arguments, str(Path.cwd()), dict(os.environ)]).encode()], [0, 1, 2])
        sys.exit(int(connection.recv(16)))


def serve(descriptor):
    listener = socket.socket(fileno=int(descriptor))
    for name in IMPORTS:
        importlib.import_module(name)
    os.fsync = lambda _: None
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        with listener.accept()[0] as connection:
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                if not (child := os.fork()):
                    run(connection)
                connection.send(str(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])).encode())
                os._exit(0)


def run(connection):
    request, streams, _, _ = socket.recv_fds(connection, MOST_REQUEST_BYTES, 3)
    arguments, folder, environment = json.loads(request)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["stochplan", *arguments]
    sys.modules["stochplan.cli"].main()
    sys.exit(0)


if __name__ == "__main__":
    {"call": call, "serve": serve}[sys.argv[1]](*sys.argv[2:])
