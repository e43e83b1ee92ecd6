"""Headless Chromium, offline, driven over a pipe with real mouse, touch and key events."""

import contextlib
import fcntl
import itertools
import json
import os
import select
import shutil
import subprocess

import pytest

FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
FLAGS += " disable-sync remote-debugging-pipe"
FLAGS += " no-sandbox" * (os.geteuid() == 0)  # it does not start as root otherwise


@contextlib.contextmanager
def chromium(profile):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("there is no Chromium on PATH")
    (theirs_in, commands), (answers, theirs_out) = os.pipe(), os.pipe()
    ends = [fcntl.fcntl(end, fcntl.F_DUPFD, 10) for end in (theirs_in, theirs_out)]  # Chromium wants them as 3 and 4
    command = [browser, *(f"--{flag}" for flag in FLAGS.split()), f"--user-data-dir={profile}"]
    shell = ["bash", "-c", f'exec "$@" 3<&{ends[0]} 4>&{ends[1]}', "-"]
    process = subprocess.Popen([*shell, *command], pass_fds=ends, stderr=subprocess.DEVNULL)
    for end in (theirs_in, theirs_out, *ends):
        os.close(end)
    try:
        yield Tab(commands, answers)
    finally:
        process.terminate()
        process.wait(30)
        os.close(commands)
        os.close(answers)


class Tab:
    def __init__(self, commands, answers):
        self.pipes, self.unread, self.numbers, self.events, self.session = (
            (commands, answers),
            b"",
            itertools.count(1),
            [],
            {},
        )
        target = self.send("Target.createTarget", url="about:blank")
        self.session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.send(f"{domain}.enable")
        self.send("Network.emulateNetworkConditions", offline=True, latency=0, downloadThroughput=0, uploadThroughput=0)

    def send(self, method, **params):
        number = next(self.numbers)
        os.write(
            self.pipes[0],
            json.dumps({"id": number, "method": method, "params": params, **self.session}).encode() + b"\0",
        )
        while (message := self.read()).get("id") != number:
            pass
        assert "error" not in message, message
        return message["result"]

    def read(self):
        while b"\0" not in self.unread:
            assert select.select([self.pipes[1]], [], [], 120)[0], "Chromium does not answer"
            more = os.read(self.pipes[1], 2**20)
            assert more, "Chromium has ended"
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def open(self, path, width=1280, height=800):
        phone = width < 500
        self.send("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=phone)
        self.send("Emulation.setTouchEmulationEnabled", enabled=phone)
        self.events.clear()
        self.send("Page.navigate", url=path.as_uri())
        while not self.heard("Page.loadEventFired"):
            self.read()

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def value(self, code):
        result = self.send("Runtime.evaluate", expression=code, returnByValue=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def box(self, query):
        return self.value(f"document.querySelector({json.dumps(query)}).getBoundingClientRect().toJSON()")

    def text(self, query):
        return self.value(f"document.querySelector({json.dumps(query)}).innerText")

    def middle(self, query):
        self.value(f"document.querySelector({json.dumps(query)}).scrollIntoView({{block: 'nearest'}})")
        box = self.box(query)
        return {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}

    def hover(self, query):
        self.send("Input.dispatchMouseEvent", type="mouseMoved", **self.middle(query))

    def tap(self, query):
        self.send("Input.dispatchTouchEvent", type="touchStart", touchPoints=[self.middle(query)])
        self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def press(self, query, *keys):
        codes = {"Enter": 13, "ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}
        self.value(f"document.querySelector({json.dumps(query)}).focus()")
        for key, kind in itertools.product(keys, ("keyDown", "keyUp")):
            text = {"text": key if len(key) == 1 else "\r" * (key == "Enter")} if kind == "keyDown" else {}
            self.send("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=codes.get(key, 0), **text)
