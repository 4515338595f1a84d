"""A federated server and its clients over plain TCP. Training is a timed wait.

Each side is one process that prints its events as CSV. It needs only the standard library, so it starts at once.
"""

import asyncio
import json
import math
import random
import socket
import sys
import time
from typing import Any

PORT = 5000
_SCRATCH = memoryview(bytearray(2**20))
_rows = ["time (s),event,client"]


def _log(event: str, *clients: int) -> None:
    now = time.monotonic()
    _rows.extend(f"{now:.6f},{event},{client}" for client in clients)


def _socket(settings: dict[str, Any]) -> socket.socket:
    end = socket.socket()
    end.setblocking(False)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, settings["congestion"].encode())
    return end


async def _read(end: socket.socket, size: int) -> None:
    while size:
        # Waking for every packet would make the processor the bottleneck.
        end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(size, 2**15))
        if not (got := await asyncio.get_running_loop().sock_recv_into(end, _SCRATCH[:size])):
            raise ConnectionError("the other side has closed")
        size -= got


async def serve(settings: dict[str, Any]) -> None:
    """Run FedAvg or FedAsync until enough updates are applied."""
    loop, model = asyncio.get_running_loop(), bytes(settings["model_bytes"])
    listener = _socket(settings)
    listener.bind((settings["address"], PORT))
    listener.listen(settings["clients"])
    print("listening", flush=True)
    ends = [(await loop.sock_accept(listener))[0] for _ in range(settings["clients"])]
    remaining = settings["updates"]

    async def job(client: int) -> None:
        _log("server_send", client)
        await loop.sock_sendall(ends[client], model)
        await _read(ends[client], len(model))
        _log("server_receive", client)

    async def keep_busy(client: int) -> None:
        nonlocal remaining
        while remaining > 0:
            await job(client)
            if remaining > 0:
                _log("aggregate", client)
                remaining -= 1

    if settings["strategy"] == "FedAsync":
        tasks = [asyncio.create_task(keep_busy(client)) for client in range(len(ends))]
        (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0].pop().result()
    while remaining > 0:
        await asyncio.gather(*map(job, range(len(ends))))
        _log("aggregate", *range(len(ends)))
        remaining -= len(ends)


async def work(settings: dict[str, Any]) -> None:
    """Be all the clients, until standard input closes."""
    loop, model = asyncio.get_running_loop(), bytes(settings["model_bytes"])
    variance = math.log1p(settings["jitter"] ** 2)

    async def client(number: int, end: socket.socket) -> None:
        chance = random.Random(f"{settings['name']} {number}")
        while True:
            await _read(end, len(model))
            _log("client_receive", number)
            factor = chance.lognormvariate(-variance / 2, math.sqrt(variance))
            await asyncio.sleep(settings["step_time"][number] * factor)
            _log("client_send", number)
            await loop.sock_sendall(end, model)

    # Connecting in turn gives each client the same number on both sides.
    ends = [_socket(settings) for _ in range(settings["clients"])]
    for end in ends:
        await loop.sock_connect(end, (settings["address"], PORT))
    tasks = [asyncio.create_task(client(*each)) for each in enumerate(ends)]
    await asyncio.to_thread(sys.stdin.read)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


if __name__ == "__main__":
    asyncio.run({"server": serve, "clients": work}[sys.argv[1]](json.loads(sys.argv[2])))
    print("\n".join(_rows))
