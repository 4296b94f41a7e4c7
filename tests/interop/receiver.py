"""A merchant's receiver in Python: `POST /PROVIDER?secret=S` answers `success` if the signature holds."""

import base64
import hashlib
import hmac
import json
from functools import reduce
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit


def mac(algorithm, key, message):
    return hmac.new(key, message.encode(), algorithm).hexdigest()


def plain(value):
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def sorted_fields(fields, secret):
    pairs = [f"{name}={plain(value)}" for name, value in sorted(fields.items()) if value not in (None, "")]
    return "&".join([*pairs, f"key={secret}"])


def holds(provider, body, headers, secret):
    key = secret.encode()
    fields = json.loads(parse_qs(body)["param"][0] if provider == "cpay" else body)
    if provider == "sbtcpay":
        return headers["X-SBTCPay-Signature"] == "sha256=" + mac("sha256", key, body)
    if provider == "sbtcpay-bare":
        return headers["X-SBTCPay-Signature"] == mac("sha256", key, plain(fields))
    if provider == "qbitpay":
        digest = hashlib.md5(sorted_fields(fields, secret).encode()).hexdigest()
        return headers["QbitPay-Signature"] == digest.upper()
    if provider == "qbitpay-hmac":
        return headers["QbitPay-Signature"] == mac("sha256", key, sorted_fields(fields, secret)).upper()
    if provider == "qiwi":
        payment = fields["payment"]
        values = [reduce(dict.get, path.split("."), payment) for path in payment["signFields"].split(",")]
        return fields["hash"] == mac("sha256", base64.b64decode(secret), "|".join(map(str, values)))
    if provider == "cpay":
        return fields.pop("sign") == mac("sha256", key, sorted_fields(fields, secret))
    if provider == "bidali":
        return headers["X-Signature"] == mac("sha1", key, body)
    raise LookupError(provider)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        verified = holds(url.path[1:], body, self.headers, parse_qs(url.query)["secret"][0])
        self.send_response(200 if verified else 401)
        self.end_headers()
        self.wfile.write(b"success" if verified else b"fail")

    def log_request(self, code="-", size="-"):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


server = Server(("127.0.0.1", 0), Receiver)
print(f"listening on http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
