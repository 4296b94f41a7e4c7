"""Prints 1 or 0 for each request of cases.json."""

import json
from pathlib import Path

from verify import verify

for case in json.loads(Path("cases.json").read_bytes()):
    print(int(verify(case["body"].encode(), case["headers"], case["secret"])), end="")
