"""Exchanges with real providers, ready to be served again on loopback."""

import json
from dataclasses import dataclass

import yaml

from tests.support.endpoint import Raw
from tests.support.needs import data


@dataclass
class Exchange:
    request: object
    answer: Raw


def exchanges(name):
    cassette = yaml.load(data(f"wire/{name}").read_text(), yaml.SafeLoader)
    return [_read(e) for e in cassette.get("interactions") or cassette["http_interactions"]]


def _read(entry):
    request, response = entry["request"], entry["response"]
    asked = request.get("parsed_body") or request["body"]
    headers = {
        name: values[0]
        for name, values in response["headers"].items()
        if name.lower() in ("content-type", "retry-after")
    }
    body = response.get("parsed_body") or response["body"]["string"]
    answer = Raw(body, response["status"]["code"], headers)
    return Exchange(json.loads(asked) if isinstance(asked, str) else asked, answer)
