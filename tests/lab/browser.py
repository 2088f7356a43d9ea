"""Chromium inside a lab's host."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver

from netlab.namespaces import wait_for

FLAGS = """
--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --no-proxy-server --no-sandbox --disable-dev-shm-usage
--autoplay-policy=no-user-gesture-required
"""  # the lab runs as root, where Chromium's sandbox cannot start


class Page:
    def __init__(self, driver):
        self.driver = driver

    def run(self, script):
        return self.driver.execute_script(f"return {script}")

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent)")

    def wait(self, script):
        return wait_for(lambda: self.run(script), script)

    def photograph(self, name):
        """Set SCREENSHOTS to a folder, to see what the tests see."""
        if folder := os.environ.get("SCREENSHOTS"):
            self.driver.save_screenshot(f"{folder}/{name}.png")


def browse(lab, host, address, work):
    """Call `work` with the page, on a thread in the host's network."""

    def visit():
        with _chromium() as driver:
            driver.get(address)
            work(Page(driver))

    lab.inside(host, visit)


@contextmanager
def _chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split():
        options.add_argument(flag)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        driver.set_window_size(1280, 900)
        yield driver
