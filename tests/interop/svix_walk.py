"""Svix's SDK through every operation, with a receiver that verifies. Arguments: payhook's URL and an admin key."""

import json
import queue
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

from svix import Webhook, api, models
from svix.exceptions import HttpError, HTTPValidationError

options = api.SvixOptions(server_url=sys.argv[1])
svix = api.Svix(sys.argv[2], options)
received = queue.Queue()


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        received.put((self.rfile.read(int(self.headers["content-length"])), self.headers))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"thanks")


def verified(*secrets):
    body, headers = received.get(timeout=30)
    for secret in secrets:
        Webhook(secret).verify(body, dict(headers))
    return json.loads(body), headers


def error_of(call, *arguments):
    try:
        call(*arguments)
    except (HttpError, HTTPValidationError) as error:
        return error
    raise AssertionError(f"{call} did not fail")


server = HTTPServer(("127.0.0.1", 0), Receiver)
threading.Thread(target=server.serve_forever, daemon=True).start()
url = f"http://127.0.0.1:{server.server_port}/"

svix.health.get()
schemas = {"1": {"type": "object", "examples": [{"amount": 1}]}}
svix.event_type.create(models.EventTypeIn(name="invoice.paid", description="Paid"))
svix.event_type.upsert("invoice.paid", models.EventTypeUpsertIn(description="Paid in full", schemas=schemas))
svix.event_type.patch("invoice.paid", models.EventTypePatch(deprecated=True))
assert svix.event_type.get("invoice.paid").schemas == schemas
assert svix.event_type.list().data[0].description == "Paid in full"

shop = models.ApplicationIn(name="Shop", uid="shop.1")
app = svix.application.create(shop)
assert error_of(svix.application.create, shop).code == "conflict"
assert svix.application.get_or_create(shop).id == app.id
svix.application.upsert(app.id, models.ApplicationIn(name="Tea", uid="shop.1"))
svix.application.patch("shop.1", models.ApplicationPatch(metadata={"plan": "gold"}))
assert svix.application.get("shop.1").metadata == {"plan": "gold"}
assert svix.application.list().data[0].name == "Tea"

endpoints, main = svix.endpoint, (app.id, "main.1")
endpoint = endpoints.create(app.id, models.EndpointIn(url=url, uid="main.1"))
assert error_of(endpoints.create, app.id, models.EndpointIn(url="no")).detail[0].loc == ["body", "url"]
endpoints.upsert(*main, models.EndpointUpsertIn(url=url, uid="main.1", event_types=["invoice.paid"]))
endpoints.patch(*main, models.EndpointPatch(channels=["eu"], throttle_rate=500))
assert endpoints.get(app.id, endpoint.id).event_types == ["invoice.paid"]
assert endpoints.list(app.id).data[0].channels == ["eu"]
endpoints.set_headers(*main, models.EndpointHeadersIn(headers={"Authorization": "Bearer hush", "X-Old": "1"}))
endpoints.patch_headers(*main, models.EndpointHeadersPatchIn(headers={"X-Shop": "tea"}, delete_headers=["X-Old"]))
shown = endpoints.get_headers(*main)
assert (shown.headers, shown.sensitive) == ({"X-Shop": "tea"}, ["Authorization"])
key = endpoints.get_secret(*main).key

payload = {"amount": 5, "note": "Иван 🎉"}
svix.message.create(app.id, models.MessageIn(event_type="invoice.paid", payload=payload, channels=["us"]))
sent = models.MessageIn(event_type="invoice.paid", event_id="inv.7", payload=payload, channels=["eu"])
message = svix.message.create(app.id, sent)
body, headers = verified(key)
assert (body, headers["svix-id"], headers["authorization"]) == (payload, message.id, "Bearer hush")
assert svix.message.get(app.id, "inv.7", api.MessageGetOptions(with_content=True)).payload == payload
assert len(svix.message.list(app.id, api.MessageListOptions(channel="eu", event_types=["invoice.paid", "a"])).data) == 1

attempts, success = svix.message_attempt, models.MessageStatus.SUCCESS
while endpoints.get_stats(*main).success == 0:
    time.sleep(0.02)
[attempt] = attempts.list_by_msg(app.id, "inv.7", api.MessageAttemptListByMsgOptions(status=success)).data
assert attempts.get(app.id, message.id, attempt.id).response == "thanks"
assert (
    attempts.list_by_endpoint(*main, api.MessageAttemptListByEndpointOptions(with_msg=True)).data[0].msg.id
    == message.id
)
assert attempts.list_attempted_messages(*main).data[0].event_id == "inv.7"
assert attempts.list_attempted_destinations(app.id, message.id).data[0].status == success

rotated = endpoints.rotate_secret(*main, models.EndpointSecretRotateIn()).key
assert rotated != key
attempts.resend(app.id, message.id, "main.1")
assert verified(key, rotated)[0] == payload
endpoints.send_example(*main, models.EventExampleIn(event_type="invoice.paid"))
assert verified(rotated)[0] == {"amount": 1}
assert endpoints.recover(*main, models.RecoverIn(since=app.created_at)).task == "endpoint.recover"

portal = api.Svix(svix.authentication.app_portal_access(app.id, models.AppPortalAccessIn()).token, options)
assert portal.endpoint.get(*main).url == url
portal.authentication.logout()
assert error_of(portal.application.get, app.id).code == "authentication_failed"

attempts.expunge_content(app.id, message.id, attempt.id)
assert attempts.get(app.id, message.id, attempt.id).response == "EXPUNGED"
svix.message.expunge_content(app.id, message.id)
assert svix.message.get(app.id, message.id, api.MessageGetOptions(with_content=True)).payload == {"expired": True}
endpoints.delete(*main)
svix.event_type.delete("invoice.paid")
assert svix.event_type.list().data == []
svix.application.delete(app.id)
assert error_of(svix.application.get, app.id).code == "not_found"
