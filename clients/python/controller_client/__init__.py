"""The Python client of controller-service. It needs only pyzmq, msgpack and NumPy."""

from controller_client.client import Client
from controller_client.connection import Connection
from controller_client.errors import DeadlineMissed, ServerTimeout, ServiceError

__all__ = ["Client", "Connection", "DeadlineMissed", "ServerTimeout", "ServiceError"]
