"""APPFL's gRPC clients, one thread each. Their local work is a timed wait, or real training."""

import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import grpc._common
import numpy as np
from appfl.comm.grpc import GRPCClientCommunicator

from fedqueue.measurement import Recorder

from .plan import COMPASS, JITTER, MESSAGE_BYTES, Setup
from .training import Weights, Work, accuracy, training


def timed_wait(step_time: float, random: np.random.Generator, over: threading.Event) -> Work:
    """Wait for the job's duration, with lognormal jitter, or until the run is over."""
    variance = math.log1p(JITTER**2)

    def work(weights: Weights, steps: int) -> Weights:
        over.wait(steps * step_time * random.lognormal(-variance / 2, math.sqrt(variance)))
        return weights

    return work


def run_clients(setup: Setup, address: str, log: Path) -> None:
    """Work until the server says that it is done, then write the log."""
    recorder, over = Recorder(), threading.Event()
    # A channel for each client would need three threads a client, and waiting ones would wake ten times a second.
    link = GRPCClientCommunicator(
        0, server_uri=address, max_message_size=MESSAGE_BYTES, optimize_memory=False
    )
    grpc._common.MAXIMUM_WAIT_TIMEOUT = 60
    streams = np.random.default_rng(list(setup.name.encode())).spawn(setup.clients)

    def client(number: int, work: Work) -> Weights | None:
        weights = link.get_global_model(init_model=True, _client_id=number)
        reply: dict[str, Any] = {}
        while reply.get("status") != "DONE":
            recorder.record("client_receive", number)
            weights = work(weights, reply.get("local_steps", COMPASS.max_steps))
            if not over.is_set():
                recorder.record("client_send", number)
            weights, reply = link.update_global_model(weights, _client_id=number)
        over.set()
        return weights if setup.trains else None

    step_time = setup.step_time
    works = [
        training(setup, number, random) if setup.trains else timed_wait(step_time[number], random, over)
        for number, random in enumerate(streams)
    ]
    pool = ThreadPoolExecutor(setup.clients)
    results = [
        done.result() for done in as_completed(pool.submit(client, *each) for each in enumerate(works))
    ]
    recorder.save(log)
    if setup.trains:
        log.with_suffix(".json").write_text(json.dumps({"accuracy": accuracy(setup, results[-1] or {})}))
