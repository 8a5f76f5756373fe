"""Run inside the image: start JupyterLab on the loopback address, and knock with and without its token."""

import json
import os
import socket
import subprocess
import tempfile
import time
from http.client import HTTPConnection
from pathlib import Path

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def status(port: int, path: str, token: str | None = None) -> int:
    connection = HTTPConnection(HOST, port, timeout=30)
    connection.request("GET", f"/api/contents/{path}", headers={"Authorization": f"token {token}"} if token else {})
    return connection.getresponse().status


def awaited_token(server: subprocess.Popen[bytes], runtime: Path, port: int) -> str:
    """The token that the server chose for itself, once it answers."""
    deadline = time.monotonic() + 90
    while server.poll() is None and time.monotonic() < deadline:
        try:
            token = json.loads((runtime / f"jpserver-{server.pid}.json").read_text())["token"]
            status(port, "")
            return token
        except (OSError, ValueError):
            time.sleep(0.5)
    raise SystemExit("JupyterLab did not start")


def check(port: int, token: str) -> None:
    answers = [status(port, "demos", given) for given in (None, "wrong", token)]
    print("without a token: {}; with a wrong one: {}; with its own: {}".format(*answers))
    assert token and answers == [403, 403, 200]
    notebooks = sorted(Path("demos").glob("*.ipynb"))
    assert all(status(port, str(notebook), token) == 200 for notebook in notebooks)
    print(f"{len(notebooks)} notebooks opened")


with tempfile.TemporaryDirectory() as runtime, Path(runtime, "log").open("w+") as log:
    port = free_port()
    command = ["jupyter", "lab", "--no-browser", f"--ip={HOST}", f"--port={port}", "--port-retries=0"]
    command.append("--LabApp.extension_manager=readonly")  # so that it asks no registry for extensions
    environment = {**os.environ, "JUPYTER_RUNTIME_DIR": runtime}
    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stderr=log) as server:
        try:
            check(port, awaited_token(server, Path(runtime), port))
        except BaseException:
            print(Path(log.name).read_text())
            raise
        finally:
            server.terminate()
