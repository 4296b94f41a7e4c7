"""Prints the Authorization header that botocore gives a POST of this URL, time and body."""

import sys

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

url, time, body = sys.argv[1:]
signer = SigV4Auth(Credentials("AKID", "a/b+c"), "sqs", "us-east-1")
request = AWSRequest("POST", url, headers={"X-Amz-Date": time}, data=body.encode())
request.context["timestamp"] = time
text = signer.string_to_sign(request, signer.canonical_request(request))
names = signer.signed_headers(signer.headers_to_sign(request))
signature = signer.signature(text, request)
print(f"AWS4-HMAC-SHA256 Credential={signer.scope(request)}, SignedHeaders={names}, Signature={signature}")
