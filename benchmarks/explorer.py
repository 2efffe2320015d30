"""How soon the explorer redraws after a change, in headless Chromium on this same machine.

The peer is the view's own downloaded script, run warm in this process.
"""

import contextlib
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from playwright.sync_api import Page, sync_playwright
from timing import machine, timed

SOURCE = "document.querySelector('.pictures img')?.src"
VIEWS = (("Paths", 10**3), ("Paths", 10**4), ("Paths", 10**6), ("Extinction", 10**4), ("People", 2_000))


def change(page: Page, label: str, value: float) -> tuple[float, float]:
    """The seconds to the first new picture, and to the last."""
    page.get_by_label(label, exact=True).fill(str(value))
    before, began = page.evaluate(SOURCE), time.perf_counter()
    page.keyboard.press("Enter")
    page.wait_for_function(f"before => {SOURCE} && {SOURCE} !== before", arg=before)
    first = time.perf_counter() - began
    page.wait_for_function("document.querySelector('.osim-sheet').dataset.busy === 'false'")
    return first, time.perf_counter() - began


def main(address: str) -> None:
    with sync_playwright() as driver, driver.chromium.launch(executable_path=shutil.which("chromium")) as browser:
        page = browser.new_page()
        page.set_default_timeout(120_000)
        page.goto(address)
        for tab, size in VIEWS:
            page.get_by_label("Population", exact=True).fill(str(size))
            page.get_by_role("tab", name=tab).click()
            time.sleep(3)
            times = [change(page, "zeta", 0.3 + k / 10) for k in range(6)][1:]
            first, last = map(statistics.median, zip(*times, strict=True))
            with page.expect_download() as waiting:
                page.get_by_role("button", name="Python").click()
            script = Path(waiting.value.path()).read_text(encoding="utf-8")
            with contextlib.redirect_stdout(None):
                peer = timed(lambda script=script: exec(script, {}))[0]
            plt.close("all")
            print(f"{tab}, N = {size:,}: first {first:.1f} s, whole {last:.1f} s; {last / peer:.1f}x the script's time")


if __name__ == "__main__":
    print(machine("opioidsim", "solara"))
    warnings.filterwarnings("ignore", ".*rounds to nobody")
    command = [sys.executable, "-m", "opioidsim", "explore", "--port=0", "--no-browser"]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            main(server.stdout.readline().strip())
        finally:
            server.kill()
            server.wait()
