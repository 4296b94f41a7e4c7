"""moto's server, with the order of a FIFO group kept as SQS keeps it, also between readers and after a timeout."""

import sys
import threading
import time
from unittest.mock import patch

from moto.server import main
from moto.sqs import models

receive = models.SQSBackend.receive_message
turn = threading.Lock()


def groups_in_flight(queue):
    return {message.group_id for message in list(queue.pending_messages) if not message.visible}


def receive_in_one_instant(backend, queue_name, count, wait_seconds, *rest):
    deadline = time.monotonic() + wait_seconds
    while True:
        with turn, patch.object(models, "unix_time_millis", return_value=time.time() * 1000):
            messages = receive(backend, queue_name, count, 0, *rest)
        if messages or time.monotonic() >= deadline:
            return messages
        time.sleep(0.05)


models.Queue.pending_message_groups = property(groups_in_flight)
models.SQSBackend.receive_message = receive_in_one_instant
main(sys.argv[1:])
