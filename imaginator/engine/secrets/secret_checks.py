"""Finds secrets that a stream lacks, or that would end up where they can be read."""

from collections.abc import Iterable, Iterator

from imaginator.engine.graph.node import Node
from imaginator.errors import Problem
from imaginator.manifest.model import Manifest
from imaginator.manifest.project.secrets import SHORTEST, Secrets, has_password

_INSTEAD = "put it in --variables-file and list it under Secrets, or use a proxy that adds it"


def exposed_secrets(node: Node, secrets: Secrets) -> Iterator[Problem]:
    """A variable is public: a mirror's URL ships in the package sources, and the record has the request's."""
    for name, value in node.variables.items():
        is_given = name in node.requested_variables or name in node.stream.variables
        if is_given and (
            has_password(value) or any(form in value.encode(errors="replace") for form in secrets.forbidden())
        ):
            message = (
                f"the variable {name} holds a password or secret, which can end up in images and records"
            )
            yield Problem(None, message, _INSTEAD, warning=True)
    for name, value in secrets.only(listed_secrets(node)).values.items():
        if len(value.strip()) < SHORTEST:
            message = f"the secret {name} is too short to be masked, or kept out of the image"
            yield Problem(
                node.stream.location, message, f"give it {SHORTEST} characters or more", warning=True
            )


def missing_secrets(nodes: Iterable[Node], secrets: Secrets) -> Iterator[Problem]:
    for node in nodes:
        for name in listed_secrets(node):
            if name not in secrets.values:
                hint = "add it to the variables file" if secrets.values else "give it in --variables-file"
                yield Problem(node.stream.location, f"the secret {name} has no value", hint)


def listed_secrets(node: Node) -> tuple[str, ...]:
    return node.stream.secrets if isinstance(node.stream, Manifest) else ()
