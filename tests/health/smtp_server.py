"""A mail server: `PORT FOLDER [starttls|smtps PEM]`. Each mail becomes a JSON file, read as a mail program would."""

import email.policy
import json
import ssl
import sys
import threading
import time
from pathlib import Path

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult


def refusal(step):
    """What a file named after the step says."""
    file = Path(sys.argv[2], step)
    return file.read_text() if file.exists() else None


class Handler:
    async def handle_MAIL(self, server, session, envelope, address, options):
        if refusal("MAIL"):
            return refusal("MAIL")
        envelope.mail_from = address
        return "250 OK"

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("nobody@"):
            return "550 5.1.1 No such user"
        if address.startswith("author@"):
            return f"550 <{address}> is unknown"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if refusal("DATA"):
            return refusal("DATA")
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        mail = {name: str(message[name]) for name in ("subject", "from")}
        mail |= {kind: message.get_body((kind,)).get_content() for kind in ("plain", "html")}
        mail |= {"to": envelope.rcpt_tos, "parts": [part.get_content_type() for part in message.walk()]}
        draft = Path(sys.argv[2], f"{time.time_ns()}.draft")
        draft.write_text(json.dumps(mail))
        draft.rename(draft.with_suffix(".mail"))
        return "250 OK"


def authenticate(server, session, envelope, mechanism, given):
    return AuthResult(success=(given.login, given.password) == (b"hooks", b"p@ss"), handled=False)


options = {}
if len(sys.argv) > 3:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(sys.argv[4])
    options = {"auth_required": True, "authenticator": authenticate}
    if sys.argv[3] == "smtps":
        options |= {"ssl_context": context, "auth_require_tls": False}
    else:
        options |= {"tls_context": context, "require_starttls": True}
Controller(Handler(), hostname="127.0.0.1", port=int(sys.argv[1]), ready_timeout=60, **options).start()
threading.Event().wait()
