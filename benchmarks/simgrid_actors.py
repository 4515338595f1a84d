"""FedAvg and FedAsync on SimGrid: a platform as JSON on standard input, the jobs' times on standard output.

It needs nothing but SimGrid 3.32 or so, since it runs under whichever Python has that.
"""

import json
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path
from typing import Any

import simgrid
from simgrid import Actor, Comm, Engine, Host, this_actor

#: SimGrid's ideal network: max-min fair, with no slow start, TCP window or acknowledgements.
IDEAL = ["network/model:CM02", "network/TCP-gamma:0", "network/crosstraffic:0"]
#: Hosts do this many operations a second on each core.
SPEED = 1e9
UNLIMITED = 1e20
DIRECTIONS = ("down", "up")


def platform_xml(platform: dict[str, Any]) -> str:
    """A client computes on its site's host. Its routes cross the server's link, the site's and its own."""
    parts = [f'<host id="server" speed="{SPEED}f"/>']
    links, routes = {"server": (platform["server_link"], 0)}, []
    for k, site in enumerate(platform["sites"]):
        parts.append(f'<host id="site-{k}" speed="{SPEED}f" core="{site["cores"]}"/>')
        links[f"site-{k}"] = (site["link"], site["latency"])
    for number, client in enumerate(platform["clients"]):
        port = f"port-{number}"
        parts.append(f'<host id="{port}" speed="{SPEED}f"/>')
        links[port] = (client["link"], 0)
        path = ("server", f"site-{client['site']}", port)
        for direction, (source, *_, target) in zip(DIRECTIONS, (path, path[::-1]), strict=True):
            hops = "".join(f'<link_ctn id="{link}-{direction}"/>' for link in path)
            routes.append(f'<route src="{source}" dst="{target}" symmetrical="NO">{hops}</route>')
    for name, (bandwidths, latency) in links.items():
        for direction, bandwidth in zip(DIRECTIONS, bandwidths, strict=True):
            rate = min(bandwidth, UNLIMITED)
            parts.append(f'<link id="{name}-{direction}" bandwidth="{rate!r}Bps" latency="{latency!r}s"/>')
    head = '<?xml version="1.0"?>\n<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">\n'
    zone = "\n".join(parts + routes)
    return f'{head}<platform version="4.1"><zone id="world" routing="Full">\n{zone}\n</zone></platform>\n'


class Federation:
    """A server that does one thing at a time, and an actor for each client."""

    def __init__(self, platform: dict[str, Any]) -> None:
        self.platform = platform
        self.clients = platform["clients"]
        self.jobs: list[dict[str, float]] = []
        self.inbox: list[dict[str, float]] = []
        self.unread = simgrid.Semaphore(0)
        self.orders = [simgrid.Semaphore(0) for _ in self.clients]
        self.present: dict[int, dict[str, float]] = {}
        self.makespan = 0.0

    def server(self) -> None:
        everyone, applied = range(len(self.clients)), 0
        batch = len(everyone) if self.platform["strategy"] == "FedAvg" else 1
        answered: Any = everyone
        while applied < self.platform["updates"]:
            for client in answered:
                self.work("send_time")
                self.present[client] = {"client": client, "sent": Engine.clock}
                self.jobs.append(self.present[client])
                self.orders[client].release()
            answered = sorted(self.receive() for _ in range(batch))
            self.work("aggregate_time")
            self.work("merge_time", batch)
            applied += batch
        self.makespan = Engine.clock

    def receive(self) -> int:
        self.unread.acquire()
        job = self.inbox.pop(0)
        self.work("receive_time")
        job["received"] = Engine.clock
        return int(job["client"])

    def work(self, cost: str, times: int = 1) -> None:
        if self.platform[cost]:
            this_actor.execute(self.platform[cost] * times * SPEED)

    def client(self, number: int) -> None:
        Actor.self().daemonize()
        own, server, here = self.clients[number], Host.by_name("server"), Host.by_name(f"port-{number}")
        download, upload = self.platform["transfer_bytes"]
        for seconds in cycle(own["seconds"]):
            self.orders[number].acquire()
            job = self.present[number]
            self.transfer(server, here, download, own["delay"])
            job["delivered"] = Engine.clock
            this_actor.execute(seconds * SPEED)
            job["finished"] = Engine.clock
            self.transfer(here, server, upload, own["delay"])
            job["arrived"] = Engine.clock
            self.inbox.append(job)
            self.unread.release()

    def transfer(self, source: Host, target: Host, size: float, delay: float) -> None:
        Comm.sendto(source, target, int(size))
        if delay:
            this_actor.sleep_for(delay)


def main() -> None:
    platform = json.load(sys.stdin)
    engine = Engine(["simgrid", "--log=root.thres:error", *(f"--cfg={setting}" for setting in IDEAL)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "platform.xml")
        path.write_text(platform_xml(platform))
        engine.load_platform(str(path))
    started = time.process_time()
    federation = Federation(platform)
    for number, client in enumerate(platform["clients"]):
        Actor.create(f"client-{number}", Host.by_name(f"site-{client['site']}"), federation.client, number)
    Actor.create("server", Host.by_name("server"), federation.server)
    engine.run()
    result = {"makespan": federation.makespan, "cpu": time.process_time() - started}
    json.dump({**result, "version": simgrid.simgrid_version, "jobs": federation.jobs}, sys.stdout)


if __name__ == "__main__":
    main()
