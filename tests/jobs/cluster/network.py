"""Hosts in network namespaces, on a bridge that has no way out.

The namespaces have no names. Each lasts as long as a process that ends when the test does.
"""

import contextlib
import ctypes
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.jobs.support import PATIENCE_SECONDS, wait_until

_TOOLS = ("unshare", "nsenter", "setpriv", "mount", "ip", "nft", "vde_switch", "wirefilter")
_PROBE = """
ip link add one type veth peer two
ip link add three type bridge
ip tuntap add four mode tap
nft add table bridge five
"""
_SWITCH = "switch"
_FAULTS = """
table bridge faults {
    counter dropped {}
    chain cuts { type filter hook forward priority 0; }
}
"""


def why_no_network():
    """Say why this machine cannot make a `Network`, if it cannot."""
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        return f"needs {', '.join(missing)}"
    command = ["unshare", "--net", "--mount", "sh", "-ec", _PROBE]
    probe = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    return f"namespaces are not allowed: {probe.stderr.strip()}" if probe.returncode else None


class Network(contextlib.ExitStack):
    """Hosts by name, each with the delay of its link in milliseconds, each way."""

    def __init__(self, **delays):
        super().__init__()
        self._delays, self._holders = delays, {}
        self.addresses = {host: f"10.77.0.{n}" for n, host in enumerate(delays, 1)}

    def __enter__(self):
        try:
            self._add_namespace(_SWITCH)
            self._ip(_SWITCH, "link add lan up type bridge")
            self._run(_SWITCH, "nft", "-f", "-", input=_FAULTS)
            for host, delay in self._delays.items():
                self._add_host(host, delay)
        except BaseException:
            self.close()
            raise
        return self

    def _keep(self, *command):
        """Start a process that ends with its standard input, even if the test is killed."""
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = self.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, **quiet))
        self.callback(process.kill)
        return process

    def _add_namespace(self, host):
        self._holders[host] = self._keep("unshare", "--net", "cat").pid
        # Until then, whatever entered it would act on the machine's own network.
        wait_until(lambda: not self._namespace(host).samefile("/proc/self/ns/net"))

    def _namespace(self, host):
        return Path(f"/proc/{self._holders[host]}/ns/net")

    def _add_host(self, host, delay):
        self._add_namespace(host)
        self._ip(_SWITCH, f"link add to-{host} up type veth peer eth0 netns {self._holders[host]}")
        address = f"address add {self.addresses[host]}/24 dev eth0"
        self._ip(host, address, "link set eth0 up", "link set lo up")
        if not delay:
            self._ip(_SWITCH, f"link set to-{host} master lan")
            return
        # Not every kernel has netem, so the frames take a detour through wirefilter.
        near, far = f"near-{host}", f"far-{host}"
        self._ip(
            _SWITCH,
            f"link add br-{host} up type bridge",
            f"tuntap add {near} mode tap",
            f"tuntap add {far} mode tap",
            f"link set to-{host} master br-{host}",
            f"link set {near} up master br-{host}",
            f"link set {far} up master lan",
        )
        hub = Path(self.enter_context(tempfile.TemporaryDirectory()), "hub")
        self._keep(*self.entry(_SWITCH), "vde_switch", "--hub", "--tap", near, "--sock", hub)
        wait_until((hub / "ctl").exists)
        self._keep(*self.entry(_SWITCH), "wirefilter", "-v", f"{hub}:tap://{far}", "-d", str(delay))

    def _run(self, host, *command, **options):
        options |= {"text": True, "timeout": PATIENCE_SECONDS}
        return subprocess.check_output([*self.entry(host), *command], **options)

    def _ip(self, host, *lines):
        self._run(host, "ip", "-batch", "-", input="\n".join(lines) + "\n")

    def entry(self, host):
        """Return the words that make a command run on a host, and end if the test is killed."""
        return ["setpriv", "--pdeathsig", "KILL", "nsenter", f"--net={self._namespace(host)}"]

    def call(self, host, function):
        """Call a function in a thread on a host. Its sockets and threads stay there."""

        def inside():
            with self._namespace(host).open() as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                    raise OSError(os.strerror(ctypes.get_errno()))
            return function()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def round_trip(self, host, other, seconds=PATIENCE_SECONDS):
        """Return the least time of a few handshakes, in seconds."""
        address = self.addresses[other]

        def shake():
            started = time.monotonic()
            socket.create_connection(server.getsockname(), seconds).close()
            return time.monotonic() - started

        with self.call(other, lambda: socket.create_server((address, 0))) as server:
            return min(self.call(host, shake) for _ in range(3))

    def drop(self, match):
        """Silently drop the packets that an nftables expression matches."""
        self._run(_SWITCH, "nft", f"add rule bridge faults cuts {match} counter name dropped drop")

    def cut(self, host, other=None):
        """Drop all that passes between a host and another, or all others."""
        ends = self.addresses[host], self.addresses[other] if other else "10.77.0.0/24"
        self.drop("ip saddr {} ip daddr {}".format(*ends))
        self.drop("ip daddr {} ip saddr {}".format(*ends))

    def restore(self):
        """End every cut."""
        self._run(_SWITCH, "nft", "flush chain bridge faults cuts")

    def dropped(self):
        """Count the packets that cuts have dropped."""
        answer = json.loads(self._run(_SWITCH, "nft", "-j", "list counter bridge faults dropped"))
        return answer["nftables"][-1]["counter"]["packets"]
