"""Checks the body on standard input with Paddle's Python SDK. The arguments are the secret and the signature."""

import sys
from types import SimpleNamespace

from paddle_billing.Notifications import Secret, Verifier

secret, signature = sys.argv[1:]
request = SimpleNamespace(headers={"Paddle-Signature": signature}, body=sys.stdin.buffer.read())
# Starting Python on a busy machine can take longer than the SDK's five seconds.
print("holds" if Verifier(60).verify(request, Secret(secret)) else "fails")
