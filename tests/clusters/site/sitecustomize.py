"""The hosts' half of `tests.clusters.hosts.Gate`. Python imports this file as it starts."""

import json
import re
import socket
import sys
import threading
import time
import uuid
from pathlib import Path

GATE = Path("/gate")


def wait_at_the_gate(event, arguments):
    """afdask writes each local file aside and then renames it, so a rename is the moment at which a write counts."""

    def is_held():
        write = f"{socket.gethostname()} {threading.current_thread().name} {arguments[1]}"
        return re.search((GATE / "pattern").read_text(), write)

    if event == "os.rename" and is_held():
        note = GATE / f"{uuid.uuid4().hex}.json"
        note.write_text(
            json.dumps({"host": socket.gethostname(), "aside": str(arguments[0]), "path": str(arguments[1])})
        )
        try:
            while is_held():
                time.sleep(0.05)
        finally:
            note.unlink(missing_ok=True)


if GATE.exists():
    sys.addaudithook(wait_at_the_gate)
