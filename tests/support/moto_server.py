"""moto's server, with a FIFO group freed as SQS frees it: once its messages are visible again, from the first."""

import sys

from moto.server import main
from moto.sqs.models import Queue


def groups_in_flight(queue):
    return {message.group_id for message in list(queue.pending_messages) if not message.visible}


Queue.pending_message_groups = property(groups_in_flight)
main(sys.argv[1:])
