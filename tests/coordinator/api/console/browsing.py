"""Chromium, and a user of the console in it."""

import contextlib
import re
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.protocol.reports.console import Ticket
from tests.needs import browser_program
from tests.s3 import ADMINISTRATOR

# A name for loopback that the browser does not trust as it trusts 127.0.0.1.
REMOTE_HOST = "coordinator.test"

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-sync",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    f"--host-resolver-rules=MAP {REMOTE_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=30_000)


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_program(), args=_FLAGS)
        with contextlib.closing(browser):
            yield browser


def admin_of(url, credentials=ADMINISTRATOR):
    return Admin(Connection(url, credentials))


def link_to(url, credentials=ADMINISTRATOR):
    ticket = admin_of(url, credentials).post("console/ticket", Ticket).ticket
    return f"{url}/_console/#ticket={ticket}"


class User:
    """`faults` collects uncaught errors and breaches of the content security policy."""

    def __init__(self, context):
        self.page = page = context.new_page()
        self.faults, self.requests = [], []
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", self._note)
        page.on("request", lambda request: self.requests.append(request))

    def _note(self, message):
        if re.search("Content Security Policy|Trusted", message.text):
            self.faults.append(message.text)

    def open(self, link):
        self.page.goto(link)
        expect(self.page.get_by_role("button", name="Sign out")).to_be_visible()
        return self

    def sign_in(self, url, credentials):
        self.page.goto(f"{url}/_console/")
        self.page.get_by_label("Access key").fill(credentials[0])
        self.page.get_by_label("Secret key").fill(credentials[1])
        self.press("Sign in")
        return self

    def visit(self, view, **parameters):
        self.page.evaluate(
            "([view, query]) => { location.hash = `#/${view}?${new URLSearchParams(query)}` }",
            [view, parameters],
        )

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def press(self, name):
        self.button(name).click()

    def follow(self, name):
        self.page.get_by_role("link", name=name, exact=True).first.click()

    def confirm(self, verb):
        self.page.get_by_role("dialog").get_by_role("button", name=verb).click()

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def sees(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def pick(self, node):
        self.page.get_by_role("group", name=node, exact=True).locator(".disk").first.click()

    def upload(self, *files):
        with self.page.expect_file_chooser() as chooser:
            self.press("Upload files")
        chooser.value.set_files(files)

    def drop(self, *paths):
        """Drags files and folders from outside the browser onto the page."""
        session = self.page.context.new_cdp_session(self.page)
        data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        for step in "dragEnter", "dragOver", "drop":
            session.send(
                "Input.dispatchDragEvent", {"type": step, "x": 600, "y": 400, "data": data}
            )

    def download(self, button="Download"):
        with self.page.expect_download() as started:
            self.press(button)
        return Path(started.value.path()).read_bytes()
