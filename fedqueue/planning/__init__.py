"""From the speeds of your own clients to a routing and a number of tasks, with checks on that advice."""

from .._moved import moved_from
from .advice import Plan, plan_routing
from .speeds import Clients, read_clients

__getattr__ = moved_from(__name__)
__all__ = ["Clients", "Plan", "plan_routing", "read_clients"]
