"""APPFL's own server, with a recorder attached to its methods."""

import gc
import logging
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from appfl.agent import ServerAgent
from appfl.comm.grpc import GRPCServerCommunicator, serve
from appfl.comm.grpc.grpc_communicator_pb2 import ServerStatus
from omegaconf import OmegaConf

from fedqueue.measurement import Recorder

from . import model
from .plan import COMPASS, MESSAGE_BYTES, Setup

_CLASSES = {
    "FedAvg": ("SyncScheduler", "FedAvgAggregator"),
    "FedAsync": ("AsyncScheduler", "FedAsyncAggregator"),
    "FedCompass": ("CompassScheduler", "FedCompassAggregator"),
}


def compass_settings(strategy: Any) -> dict[str, Any]:
    """A ``FedCompass`` of ours in APPFL's words."""
    return {
        "min_local_steps": strategy.min_steps,
        "max_local_steps": strategy.max_steps,
        "speed_momentum": strategy.momentum,
        "latest_time_factor": strategy.deadline_factor,
        "optimize_memory": False,
    }


def mend_deadlines(scheduler: Any) -> None:
    """Close two races between arrivals and deadlines in APPFL 1.12.0, which a busy server runs into."""
    close, arrive = scheduler._group_aggregation, scheduler._group_update
    lock = scheduler._access_lock = threading.RLock()

    def locked_close(group: int, **options: Any) -> None:
        # A deadline in the middle of an arrival ends in a KeyError.
        with lock:
            close(group, **options)

    def careful_arrival(client: str, weights: Any, group: int, **options: Any) -> Any:
        # A late arrival that beats the timer deletes the group, whose other members then wait for ever.
        members = scheduler.arrival_group[group]
        reply = arrive(client, weights, group, **options)
        if members["arrived_clients"] and members["latest_arrival_time"]:
            scheduler.arrival_group.setdefault(group, members)
        return reply

    scheduler._group_aggregation, scheduler._group_update = locked_close, careful_arrival


class RecordedAgent(ServerAgent):
    """Logs receipts and aggregations, and finishes after a number of applied updates."""

    def __init__(self, setup: Setup, recorder: Recorder) -> None:
        scheduler, aggregator = _CLASSES[setup.strategy]
        network = {
            "model_path": model.__file__,
            "model_name": setup.model,
            "model_kwargs": {"width": setup.width},
        }
        server = {
            "num_clients": setup.clients,
            "scheduler": scheduler,
            "scheduler_kwargs": compass_settings(COMPASS),
            "aggregator": aggregator,
            "aggregator_kwargs": {"optimize_memory": False, "staleness_fn": "polynomial"},
            "optimize_memory": False,
        }
        server["aggregator_kwargs"]["staleness_fn_kwargs"] = {"a": 0.5}
        train = {"send_gradient": setup.strategy == "FedCompass"}
        clients = {"model_configs": network, "train_configs": train}
        super().__init__(OmegaConf.create({"server_configs": server, "client_configs": clients}))
        self.recorder, self.remaining = recorder, setup.updates
        # Threads overtake each other, so the version of a reply is that of the very object sent.
        self.version_of: dict[int, int] = {}
        self.replied: dict[str, tuple[int, int]] = {}
        self._attach()
        self.in_turn: Any = nullcontext()
        if setup.strategy == "FedCompass":
            mend_deadlines(self.scheduler)
            # A client may have two unused updates, so the log must show receipts in the scheduler's order.
            self.in_turn = self.scheduler._access_lock

    def _attach(self) -> None:
        schedule, aggregate, parameters = (
            self.scheduler.schedule,
            self.aggregator.aggregate,
            self.aggregator.get_parameters,
        )

        def recorded_schedule(client: str, *arguments: Any, **options: Any) -> Any:
            with self.in_turn:
                self.recorder.record("server_receive", client)
                return schedule(client, *arguments, **options)

        def recorded_aggregate(*arguments: Any, **options: Any) -> Any:
            batch = arguments[0] if arguments else options["local_models"]
            clients = [batch] if isinstance(batch, str) else list(batch)
            weights = aggregate(*arguments, **options)
            if self.remaining > 0:
                self.recorder.aggregate(clients)
                self.remaining -= len(clients)
                if self.remaining <= 0:
                    gc.freeze()  # The run is over, so a heavy server need not be slow to say goodbye.
            return tagged(weights)

        def tagged(weights: Any) -> Any:
            self.version_of[id(weights)] = self.recorder.version
            return weights

        self.scheduler.schedule, self.aggregator.aggregate = recorded_schedule, recorded_aggregate
        self.aggregator.get_parameters = lambda **options: tagged(parameters(**options))

    def global_update(self, client: str, *arguments: Any, **options: Any) -> Any:
        reply = super().global_update(client, *arguments, **options)
        weights, extra = reply if isinstance(reply, tuple) else (reply, {})
        self.replied[client] = self.version_of[id(weights)], extra.get("local_steps", COMPASS.max_steps)
        return reply

    def training_finished(self, **_: Any) -> bool:
        return self.remaining <= 0


class RecordedCommunicator(GRPCServerCommunicator):
    """Logs each reply once it is serialised."""

    def _get_global_model_result(self, client: str, *arguments: Any) -> Any:
        result = super()._get_global_model_result(client, *arguments)
        self.server_agent.recorder.record("server_send", client, version=0, steps=COMPASS.max_steps)
        return result

    def _update_global_model_result(self, client: str, *arguments: Any) -> Any:
        response, weights = super()._update_global_model_result(client, *arguments)
        agent = self.server_agent
        if response.header.status == ServerStatus.DONE:
            agent.recorder.record("terminate", client)
        else:
            version, steps = agent.replied[client]
            agent.recorder.record("server_send", client, version=version, steps=steps)
        return response, weights


def run_server(setup: Setup, address: str, log: Path) -> None:
    """Serve until interrupted, then write the log."""
    logging.disable(logging.WARNING)
    recorder = Recorder()
    agent = RecordedAgent(setup, recorder)
    communicator = RecordedCommunicator(agent, max_message_size=MESSAGE_BYTES, optimize_memory=False)
    # This also limits the open streams, and gRPC refuses some well before that limit.
    workers = 4 * setup.clients + 100
    serve(communicator, server_uri=address, max_message_size=MESSAGE_BYTES, max_workers=workers)
    recorder.save(log)
