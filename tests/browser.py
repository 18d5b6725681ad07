"""Run a script in a copy of a report, in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

from tests.support import unavailable


def seen_by(script, report, folder):
    """Return the JSON that `script`, a whole script element, leaves as the text of the page."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        unavailable("chromium is not installed")
    (folder / "page.html").write_bytes(report.read_bytes() + script.encode())
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=600,900 --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", (folder / "page.html").as_uri()]
    printed = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180).stdout
    return json.loads(html.unescape(re.search(r"(?s)<body.*?>(.*)</body>", printed)[1]))
